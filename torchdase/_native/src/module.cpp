// The Python module. It takes arrays through the buffer protocol, and so needs neither torch nor
// NumPy to build, and one build serves every Python from 3.11 on.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <cstring>
#include <deque>

#include "threads.h"

namespace torchdase {
namespace {

// A thread takes about as long to wake as so many operations do.
constexpr double FLOPS_FOR_A_THREAD = 2e6;

class PythonCall final : public Call {
 public:
  PythonCall(PyObject* arguments, Index threads) : arguments_(arguments), threads_(threads) {}
  ~PythonCall() {
    for (Py_buffer& buffer : buffers_) PyBuffer_Release(&buffer);
  }

  bool has(const char* name) override {
    PyObject* found = PyDict_GetItemString(arguments_, name);
    return found && found != Py_None;
  }

  double number(const char* name) override {
    const double value = has(name) ? PyFloat_AsDouble(PyDict_GetItemString(arguments_, name)) : NAN;
    require(!PyErr_Occurred() && std::isfinite(value), name, "must be a number");
    return value;
  }

  Index size(const char* name, int dimension) override {
    const Py_buffer& found = buffer(name, 0);
    require(dimension < found.ndim, name, "has too few dimensions");
    return found.shape[dimension];
  }

  const double* input(const char* name, Shape shape) override {
    return static_cast<const double*>(array(name, shape, "d", 0));
  }

  double* output(const char* name, Shape shape) override {
    return static_cast<double*>(array(name, shape, "d", PyBUF_WRITABLE));
  }

  const Index* indices(const char* name, Index count, Index limit) override {
    const Index* found = static_cast<const Index*>(array(name, {count}, "lq", 0));
    const auto inside = [limit](Index own) { return 0 <= own && own < limit; };
    require(std::all_of(found, found + count, inside), name, "is out of range");
    return found;
  }

  void in_parallel(Index members, double flops, std::function<void(Queue&)> work) override {
    struct Released {
      PyThreadState* state = PyEval_SaveThread();
      ~Released() { PyEval_RestoreThread(state); }
    } gil;
    Team team(members, work, [&gil] {
      PyEval_RestoreThread(gil.state);
      const bool raised = PyErr_CheckSignals() != 0;
      gil.state = PyEval_SaveThread();
      return raised;
    });
    const double worthwhile = 1 + flops / FLOPS_FOR_A_THREAD;
    team.run(threads_, std::min<double>(std::min(threads_, members), worthwhile));
  }

 private:
  static void require(bool holds, const char* name, const char* fault) {
    if (!holds) throw std::invalid_argument(std::string(name) + " " + fault);
  }

  const Py_buffer& buffer(const char* name, int flags) {
    require(has(name), name, "is missing");
    Py_buffer& found = buffers_.emplace_back();
    flags |= PyBUF_C_CONTIGUOUS | PyBUF_FORMAT;
    const int error = PyObject_GetBuffer(PyDict_GetItemString(arguments_, name), &found, flags);
    require(!error, name, "must be a contiguous array");
    return found;
  }

  void* array(const char* name, Shape shape, const char* formats, int flags) {
    const Py_buffer& found = buffer(name, flags);
    require(found.itemsize == 8 && std::strchr(formats, found.format[0]), name, "has a wrong type");
    const bool fits = std::equal(shape.begin(), shape.end(), found.shape, found.shape + found.ndim);
    require(fits, name, "has a wrong shape");
    return found.buf;
  }

  PyObject* const arguments_;
  const Index threads_;
  std::deque<Py_buffer> buffers_;
};

struct InstructionSet {
  const char* name;
  void (*run)(const std::string&, Call&);
};

// Those that this processor has, the fastest first.
std::vector<InstructionSet> supported() {
  std::vector<InstructionSet> found;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f")) found.push_back({"avx512", run_avx512});
  if (avx2) found.push_back({"avx2", run_avx2});
#endif
  found.push_back({"portable", run_portable});
  return found;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  std::string names;
  for (const InstructionSet& set : supported()) names += std::string(set.name) + " ";
  return PyUnicode_FromString(names.c_str());
}

PyObject* run(PyObject*, PyObject* tuple) {
  const char *instructions, *kernel;
  int threads;
  PyObject* arguments;
  if (!PyArg_ParseTuple(tuple, "ssiO!", &instructions, &kernel, &threads, &PyDict_Type,
                        &arguments)) {
    return nullptr;
  }
  try {
    for (const InstructionSet& set : supported()) {
      if (std::strcmp(set.name, instructions)) continue;
      PythonCall call(arguments, threads);
      set.run(kernel, call);
      Py_RETURN_NONE;
    }
    PyErr_Format(PyExc_ValueError, "This processor lacks %s", instructions);
  } catch (const Interrupted&) {
    // The signal's handler has set the error.
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "Their names, with spaces between."},
    {"run", run, METH_VARARGS, "run(instruction_set, kernel, threads, arguments)"},
    {},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, methods};

}  // namespace
}  // namespace torchdase

PyMODINIT_FUNC PyInit__kernels() { return PyModule_Create(&torchdase::definition); }
