// Two lanes, which SSE2 and NEON both have.
#include "call.h"

#define LANES 2
#include "kernels.h"

void torchdase::run_portable(const std::string& name, Call& call) { run(name, call); }
