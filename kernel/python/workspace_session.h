// The core's workspace with the readers of its arrays. engine/workspace/session.py describes it.
#pragma once

#include <limits>

#include "workspace_readers.h"

namespace unrolled_qp {
namespace {

constexpr int kArrays = sizeof(DataArrays) / sizeof(Array);
constexpr int kPointArrays = sizeof(PointArrays) / sizeof(Array);
constexpr int kNumbers = 5;  // objective, violation, status, iterations and used_fallback
constexpr double kNoLimit = std::numeric_limits<double>::infinity();

// Calls `visit(index, array, expected)` on each member.
template <typename Arrays, typename Visit>
void enumerate(Arrays& arrays, const Sizes& sizes, Visit visit) {
  int index = 0;
  arrays.each(sizes, false,
              [&](Array& array, const Expected& expected) { visit(index++, array, expected); });
}

template <typename Arrays>
const auto& names_of() {
  static const auto names = [] {
    Names<sizeof(Arrays) / sizeof(Array)> names;
    Arrays arrays;
    enumerate(arrays, Sizes{}, [&](int i, Array&, const Expected& expected) {
      names.interned[i] = PyUnicode_InternFromString(expected.name);
    });
    return names;
  }();
  return names;
}

// What a caller gave for each of the data's arrays, or null.
struct Given {
  PyObject* arrays[kArrays] = {};
  bool are_flat = false;
};

inline PyObject* new_vector(npy_intp length) { return PyArray_SimpleNew(1, &length, NPY_DOUBLE); }

inline PyObject* copy_of(const Array& array) {
  PyObject* copy = new_vector(array.length);
  const double* values = static_cast<const double*>(array.data);
  if (copy) std::copy_n(values, array.length, entries<double>(copy));
  return copy;
}

class Session {
 public:
  Session(PyObject* tables, PyObject* weights, const StartArrays& start, PyObject* patterns,
          const Given& data)
      : tables_(Py_NewRef(tables)), patterns_(Py_NewRef(patterns)) {
    const auto packed = View<int32_t>::of(tables, NPY_INT32);
    require(packed.data, "tables");
    TableReader reader(packed.data, packed.size);
    const Structure structure = Structure::read(reader);
    const auto weight = [&](int i) {
      PyObject* array = PyDict_GetItem(weights, names_of<WeightArrays>()[i]);
      return View<float>::of(array, NPY_FLOAT, kAnyRank);
    };
    sizes_ = structure.sizes(weight(0).size / kFastFeatures);

    WeightArrays network;
    enumerate(network, sizes_, [&](int i, Array& array, const Expected& expected) {
      array = single(weight(i).data, weight(i).size);
      require(array.length == expected.length, expected.name);
    });
    DataArrays arrays;
    enumerate(arrays, sizes_, [&](int i, Array& array, const Expected& expected) {
      if (!data.arrays[i] && expected.is_optional) return;
      auto& reader = readers_[i] = reader_for(i, array, arrays, expected.length);
      require(reader->length() == expected.length && reader->read_flat(data.arrays[i], array),
              expected.name);
    });
    PointArrays point;
    enumerate(point, sizes_, [&](int i, Array&, const Expected& expected) {
      point_readers_[i] = std::make_unique<VectorReader>(expected.length);
    });
    const WithoutGil released(kNoLimit);
    core = Workspace::make(structure, network, start, arrays);
  }

  PyObject* update(const Given& given) {
    Changes changes;
    if (!read(given, changes)) return unread();
    bool is_valid;
    {
      const WithoutGil released(kNoLimit);
      is_valid = !changes.has_any || core->update(changes.arrays);
    }
    return PyErr_Occurred() ? nullptr : PyBool_FromLong(is_valid);
  }

  PyObject* start_from(PyObject* object) {
    Start start;
    require(read(object, start), "the start");
    core->start_from(start.arrays);
    return Py_NewRef(Py_None);
  }

  PyObject* solve(const Given& given, PyObject* warm_start, double time_limit) {
    Changes changes;
    Start start;
    const bool goes_on = warm_start == Py_True;
    if (!read(given, changes) || !(goes_on || read(warm_start, start))) return unread();
    Owned result(new_vector(2 * (sizes_.unknowns + sizes_.n) + kNumbers));
    if (!result) return nullptr;
    double* flat = entries<double>(result.get());
    bool is_valid;
    {
      const WithoutGil released(time_limit);
      is_valid = !changes.has_any || core->update(changes.arrays);
      if (is_valid && !goes_on) core->start_from(start.arrays);
      if (is_valid) solve_into(flat, released.deadline);
    }
    if (PyErr_Occurred()) return nullptr;
    return is_valid ? result.release() : Py_NewRef(Py_False);
  }

  PyObject* values(PyObject* name) const {
    const int index = names_of<DataArrays>().index_of(name);
    if (index == kArrays || !readers_[index]) return Py_NewRef(Py_None);
    DataArrays arrays = core->data();
    Array found;
    enumerate(arrays, sizes_, [&](int i, Array& array, const Expected&) {
      if (i == index) found = array;
    });
    return copy_of(found);
  }

  PyObject* start() const {
    const PointArrays point = core->start();
    if (!point.x) return Py_NewRef(Py_None);
    const auto part = [](const Array& array) {
      return array ? copy_of(array) : Py_NewRef(Py_None);
    };
    return Py_BuildValue("NNNN", part(point.x), part(point.y), part(point.z), part(point.z_box));
  }

  std::unique_ptr<Workspace> core;
  Workspace::Settings settings{};
  bool is_busy = false;

  ~Session() { core.reset(); }  // before its tables

 private:
  struct Changes {
    DataArrays arrays;
    bool has_any = false;
  };
  struct Start {
    PointArrays arrays;
    Owned parts[kPointArrays];
  };

  static PyObject* unread() { return PyErr_Occurred() ? nullptr : Py_NewRef(Py_None); }

  std::unique_ptr<VectorReader> reader_for(int index, const Array& array, const DataArrays& of,
                                           int64_t length) const {
    if (&array == &of.offset) return std::make_unique<NumberReader>();
    if (&array != &of.P && &array != &of.G && &array != &of.A)
      return std::make_unique<VectorReader>(length);
    const int64_t rows = &array == &of.P ? sizes_.n : &array == &of.G ? sizes_.g : sizes_.p;
    PyObject* pattern = PyDict_GetItem(patterns_.get(), names_of<DataArrays>()[index]);
    require(!pattern || (PyTuple_Check(pattern) && PyTuple_Size(pattern) == 2), "a pattern");
    const auto keys = [&](int which) {
      return View<int64_t>::of(pattern ? PyTuple_GetItem(pattern, which) : nullptr, NPY_INT64);
    };
    return std::make_unique<MatrixReader>(rows, sizes_.n, keys(0), keys(1));
  }

  bool read(const Given& given, Changes& changes) {
    bool fits = true;
    enumerate(changes.arrays, sizes_, [&](int i, Array& array, const Expected&) {
      PyObject* value = given.arrays[i];
      if (!value || !fits) return;
      VectorReader* reader = readers_[i].get();
      if (value == Py_None && (!reader || reader->length() == 0)) return;
      fits =
          reader && (given.are_flat ? reader->read_flat(value, array) : reader->read(value, array));
      changes.has_any = true;
    });
    return fits;
  }

  bool read(PyObject* object, Start& start) {
    if (object == Py_False || object == Py_None) return true;
    if (PyArray_Check(object)) return point_readers_[0]->read_vector(object, start.arrays.x);
    bool fits = true;
    enumerate(start.arrays, sizes_, [&](int i, Array& array, const Expected&) {
      if (!fits) return;
      PyObject* part = (start.parts[i] = attribute(object, names_of<PointArrays>()[i])).get();
      fits = (i > 0 && part == Py_None) || point_readers_[i]->read_vector(part, array);
    });
    return fits;
  }

  // In the order that engine/workspace/solution.py reads.
  void solve_into(double* next, const Deadline& deadline) {
    SolveOutputs out;
    for (PointArrays* point : {&out.point, &out.certificate}) {
      point->each(sizes_, false, [&](Array& array, const Expected& expected) {
        array = single(std::exchange(next, next + expected.length), expected.length);
      });
    }
    int32_t status = 0, iterations = 0;
    bool used_fallback = false;
    out.objective = single(next, 1);
    out.violation = single(next + 1, 1);
    out.status = single(&status, 1);
    out.iterations = single(&iterations, 1);
    out.used_fallback = single(&used_fallback, 1);
    core->solve(settings, deadline, out);
    next[2] = status, next[3] = iterations, next[4] = used_fallback;
  }

  const Owned tables_, patterns_;  // which the core and the readers point into
  Sizes sizes_;
  std::unique_ptr<VectorReader> readers_[kArrays];  // null for an array that is absent
  std::unique_ptr<VectorReader> point_readers_[kPointArrays];
};

}  // namespace
}  // namespace unrolled_qp
