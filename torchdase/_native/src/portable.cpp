// Two lanes, which SSE2 and NEON both have.
#include "call.h"

#ifndef LANES  // the tests also build eight, as AVX-512 has, for any processor
#define LANES 2
#endif
#include "kernels.h"

void torchdase::run_portable(const std::string& name, Call& call) { run(name, call); }
