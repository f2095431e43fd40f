// The fused solver on NumPy arrays, for one problem or a batch. It keeps nothing between calls.
#include <algorithm>
#include <vector>

#include "../core/workspace/relay.h"
#include "../xla/clock.h"
#include "objects.h"
#include "team.h"

namespace unrolled_qp {
namespace {

// Starting a thread pays only if its problems' factors have about so many entries in all.
constexpr int64_t kEntriesPerThread = 20000;

// Checks the arrays of a call, and holds them for as long as it lasts.
class HeldArrays {
 public:
  HeldArrays(int64_t count, bool is_float64)
      : count_(count), real_(is_float64 ? NPY_FLOAT64 : NPY_FLOAT32) {}
  HeldArrays(const HeldArrays&) = delete;
  ~HeldArrays() {
    for (PyObject* array : held_) Py_XDECREF(array);
  }

  // `given` lists the members in the generated order, with None for those that are absent.
  template <typename Arrays>
  void fill(Arrays& arrays, const Sizes& sizes, PyObject* given, bool are_results) {
    Py_ssize_t next = 0;
    arrays.each(sizes, are_results, [&](Array& array, const Expected& expected) {
      require(next < PyList_Size(given), expected.name);
      array = take(PyList_GetItem(given, next++), expected, are_results);
    });
    require(next == PyList_Size(given));
  }

 private:
  // An input may hold one problem's values, which all then share.
  Array take(PyObject* given, const Expected& expected, bool is_result) {
    const auto& [name, length, type, is_optional] = expected;
    if (length == 0 || (given == Py_None && is_optional)) return {};
    PyObject*& held = held_.emplace_back();
    const int flags = is_result ? NPY_ARRAY_CARRAY : NPY_ARRAY_CARRAY_RO | NPY_ARRAY_FORCECAST;
    held = PyArray_FROM_OTF(given, in_numpy(type), flags);
    require(held && given != Py_None && (held == given || !is_result), name);
    auto* array = reinterpret_cast<PyArrayObject*>(held);
    const int64_t size = PyArray_SIZE(array);
    require(size == count_ * length || (size == length && !is_result), name);
    return {PyArray_DATA(array), length, size / length};
  }

  int in_numpy(Type type) const {
    if (type == Type::kReal) return real_;
    return type == Type::kFloat32 ? NPY_FLOAT32 : type == Type::kInt32 ? NPY_INT32 : NPY_BOOL;
  }

  const int64_t count_;
  const int real_;
  std::vector<PyObject*> held_;
};

// A writable array with a row for each problem, or an absent one for None.
Array rows_of(PyObject* object, int type, int64_t count) {
  if (object == Py_None) return {};
  PyArrayObject* array = as_array(object, 2, type);
  require(array && PyArray_ISCARRAY(array) && PyArray_DIM(array, 0) == count, "a trace");
  return {PyArray_DATA(array), PyArray_DIM(array, 1), count};
}

Structure structure_in(PyObject* tables) {
  const auto packed = View<int32_t>::of(tables, NPY_INT32);
  require(packed.data, "the tables");
  TableReader reader(packed.data, packed.size);
  return Structure::read(reader);
}

PyObject* solve(PyObject*, PyObject* arguments) {
  PyObject *tables, *inputs, *outputs, *errors = Py_None, *attempts = Py_None;
  long long count, cores, hidden_units;
  double time_limit;
  int is_float64, has_primary, primary_is_fallback;
  if (!PyArg_ParseTuple(arguments, "OO!O!LLdpppL|OO", &tables, &PyList_Type, &inputs, &PyList_Type,
                        &outputs, &count, &cores, &time_limit, &is_float64, &has_primary,
                        &primary_is_fallback, &hidden_units, &errors, &attempts))
    return nullptr;
  return guarded([&] {
    require(hidden_units > 0 || !(has_primary || primary_is_fallback), "the policy's network");
    SolveCall call{structure_in(tables), has_primary != 0, primary_is_fallback != 0};
    call.batch.count = count;
    const Sizes sizes = call.structure.sizes(hidden_units);
    HeldArrays held(count, is_float64);
    held.fill(call.in, sizes, inputs, false);
    held.fill(call.out, sizes, outputs, true);
    const Array bytes = rows_of(attempts, NPY_UINT8, count);
    require(!bytes || bytes.length == sizeof(ActiveSetAttempt), "a trace");
    call.trace = {rows_of(errors, NPY_FLOAT32, count), static_cast<ActiveSetAttempt*>(bytes.data)};
    {
      const WithoutGil released(time_limit);
      call.deadline = &released.deadline;
      const auto share = [&](int64_t threads, const auto& work) {
        const int64_t entries = count * call.structure.system.factor.entries();
        work_as_team(std::min<int64_t>({cores, threads, entries / kEntriesPerThread}) - 1,
                     released.deadline, work);
      };
      is_float64 ? solve_batch<double>(call, share) : solve_batch<float>(call, share);
    }
    return PyErr_Occurred() ? nullptr : Py_NewRef(Py_None);
  });
}

PyObject* work_of_step(PyObject*, PyObject* tables) {
  return guarded([&] { return PyFloat_FromDouble(step_work(structure_in(tables))); });
}

PyObject* abandon(PyObject*, PyObject* arguments) {
  int ticket;
  if (!PyArg_ParseTuple(arguments, "i", &ticket)) return nullptr;
  abandoned_ticket = ticket;
  return Py_NewRef(Py_None);
}

}  // namespace

bool add_solve(PyObject* module) {
  static PyMethodDef functions[] = {
      {"solve", solve, METH_VARARGS,
       "solve(tables, inputs, outputs, count, cores, time_limit, is_float64, has_primary, "
       "primary_is_fallback, hidden_units, errors=None, attempts=None): fills in the outputs."},
      {"step_work", work_of_step, METH_O, "step_work(tables): estimates a step of FlexQP."},
      {"abandon", abandon, METH_VARARGS, "abandon(ticket): stops that call's steps in JAX."},
      {}};
  return PyModule_AddFunctions(module, functions) == 0;
}

}  // namespace unrolled_qp
