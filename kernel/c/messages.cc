// The C interface's codes in words.
#include "unrolled_qp.h"

const char* uq_status_name(uq_status status) {
  switch (status) {
    case UQ_SOLVED:
      return "SOLVED";
    case UQ_RELAXED:
      return "RELAXED";
    case UQ_INFEASIBLE:
      return "INFEASIBLE";
    case UQ_UNBOUNDED:
      return "UNBOUNDED";
    case UQ_MAX_ITER:
      return "MAX_ITER";
    case UQ_NUMERICAL_ERROR:
      return "NUMERICAL_ERROR";
    case UQ_INVALID:
      return "INVALID";
    case UQ_TIME_LIMIT:
      return "TIME_LIMIT";
  }
  return "UNKNOWN";
}

const char* uq_error_message(uq_error error) {
  switch (error) {
    case UQ_OK:
      return "There is no error.";
    case UQ_ERROR_NULL:
      return "A pointer that is needed is null.";
    case UQ_ERROR_DATA:
      return "The data has a NaN, an infinity outside the bounds, crossed bounds, a penalty that "
             "is not positive, or a P that is not symmetric or not convex.";
    case UQ_ERROR_ABSENT:
      return "The problem was exported without this array. Export it with lb, ub, h_lower or a "
             "penalty, whichever is to change.";
    case UQ_ERROR_SETTINGS:
      return "A setting is negative or NaN, or a tolerance is infinite.";
    case UQ_ERROR_VERSION:
      return "The model comes from another version of unrolled_qp. Export it again.";
    case UQ_ERROR_MODEL:
      return "The model is damaged. Export it again.";
    case UQ_ERROR_MEMORY:
      return "There is not enough memory.";
  }
  return "The error is unknown.";
}
