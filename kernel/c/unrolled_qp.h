/* The C interface of unrolled_qp, for C99 and C++. It solves one problem after another:
 *
 *     minimise    x'Px / 2 + q'x + offset
 *     subject to  h_lower <= Gx <= h,   Ax = b,   lb <= x <= ub
 *
 * There are n variables, g rows in G and p rows in A. Only uq_setup allocates, and no function
 * throws. Any thread may use a workspace, but only one at a time. Workspaces share nothing.
 */
#ifndef UNROLLED_QP_H
#define UNROLLED_QP_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* A call that returns an error has changed nothing. */
typedef enum {
  UQ_OK = 0,
  UQ_ERROR_NULL = 1,     /* a pointer that is needed is null */
  UQ_ERROR_DATA = 2,     /* a NaN, crossed bounds, or a P that is not symmetric or not convex */
  UQ_ERROR_ABSENT = 3,   /* the exported problem has no such array */
  UQ_ERROR_SETTINGS = 4, /* a setting is negative or NaN, or a tolerance is infinite */
  UQ_ERROR_VERSION = 5,  /* the model comes from another version of unrolled_qp */
  UQ_ERROR_MODEL = 6,    /* the model is damaged */
  UQ_ERROR_MEMORY = 7
} uq_error;

typedef enum {
  UQ_SOLVED = 1,
  UQ_RELAXED = 2,         /* the problem with its penalty is solved, and some row is violated */
  UQ_INFEASIBLE = 3,      /* x violates the rows least */
  UQ_UNBOUNDED = 4,       /* x is feasible */
  UQ_MAX_ITER = 5,        /* no claim: the steps ran out */
  UQ_NUMERICAL_ERROR = 6, /* no claim: every attempt stalled */
  UQ_INVALID = 7,         /* does not occur here, since bad data is refused */
  UQ_TIME_LIMIT = 8       /* no claim: the time ran out */
} uq_status;

/* A dense matrix is given row by row. A sparse one is given as its stored values, column by column,
 * on the pattern that the exported header lists. P has both of its triangles. A bound of magnitude
 * 1e19 or more is infinite. */
typedef struct {
  const double *P, *G, *A;
  const double* q;           /* n */
  const double *h_lower, *h; /* g */
  const double* b;           /* p */
  const double *lb, *ub;     /* n */
  const double* offset;      /* one number */
  const double* penalty;     /* g + p: the l1 weight of each row of G and then of A, or INFINITY */
} uq_data;

/* At a solution, Px + q + A'y + G'z + z_box = 0. */
typedef struct {
  const double* x;     /* n */
  const double* y;     /* p */
  const double* z;     /* g: positive at h, and negative at h_lower */
  const double* z_box; /* n: positive at ub, and negative at lb */
} uq_point;

#define UQ_AUTOMATIC (-1)

typedef struct {
  double eps_abs, eps_rel;
  int32_t max_iter;  /* the most steps in a solve, or UQ_AUTOMATIC */
  double time_limit; /* the seconds for a solve, or INFINITY */
} uq_settings;

/* Its arrays belong to the workspace, and keep their values until the next uq_solve. */
typedef struct {
  uq_status status;
  uq_point point;
  uq_point certificate; /* if UQ_INFEASIBLE, y, z and z_box prove that; if UQ_UNBOUNDED, x does */
  double objective;
  double violation; /* the sum of all rows' violations */
  int32_t iterations;
  bool used_fallback;
} uq_result;

/* The constants that `unrolled-qp export` writes. Programs may read them, but not change them. */
typedef struct {
  const int32_t* tables;
  int64_t tables_length;
  int32_t n, g, p;
  struct {
    int32_t values;
    bool is_sparse;
  } P, G, A;
  uq_data data; /* null where the problem has no such array, or an empty one */
  uq_settings settings;
  struct {
    int32_t hidden_units;
    const float *hidden, *hidden_bias, *output, *output_bias;
  } weights;
  struct {
    const int32_t* indices; /* null unless the solver has a learned start for this problem */
    const float* weights;
    int64_t indices_length, weights_length;
  } start;
  struct {
    bool has_primary, primary_is_fallback, falls_back, starts_cold_on_active_set;
    int32_t budget, patience, fallback_patience, automatic_max_iter;
  } plan;
} uq_model;

typedef struct uq_workspace uq_workspace;

/* Checks the model, and makes a workspace with its data and settings, or else sets *workspace to
 * null. The model's tables must outlive the workspace. */
uq_error uq_setup(uq_workspace** workspace, const uq_model* model);

/* Copies the arrays that are not null, and keeps the others. */
uq_error uq_update(uq_workspace* workspace, const uq_data* changes);

/* Makes the next solve begin at a copy of `start`, in place of the last answer. Multipliers that
 * are null count as zero. If `start` itself is null, the next solve begins cold. */
uq_error uq_warm_start(uq_workspace* workspace, const uq_point* start);

uq_error uq_get_settings(const uq_workspace* workspace, uq_settings* settings);
uq_error uq_set_settings(uq_workspace* workspace, const uq_settings* settings);

/* A problem without a solution is no error, so check result->status. */
uq_error uq_solve(uq_workspace* workspace, uq_result* result);

/* It accepts null. */
void uq_free(uq_workspace* workspace);

const char* uq_status_name(uq_status status); /* such as "SOLVED" */
const char* uq_error_message(uq_error error);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
