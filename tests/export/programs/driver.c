/* Calls the C interface as its input says, and prints a JSON object for each call.
 *
 * A line is a word, a count and so many numbers. A word that names no call names an array, which
 * the next call then uses. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "models.h"

#define LENGTH(array) (int)(sizeof(array) / sizeof(*(array)))

extern long allocations;

static const struct {
  const char* name;
  const uq_model* model;
} models[] = {MODELS};

static uq_data data;
static uq_point start;
static const struct {
  const char* name;
  const double** values;
} arrays[] = {{"P", &data.P},  {"G", &data.G},           {"A", &data.A},
              {"q", &data.q},  {"h", &data.h},           {"h_lower", &data.h_lower},
              {"b", &data.b},  {"lb", &data.lb},         {"ub", &data.ub},
              {"x", &start.x}, {"offset", &data.offset}, {"penalty", &data.penalty},
              {"y", &start.y}, {"z", &start.z},          {"z_box", &start.z_box}};

static uq_model model;
static int32_t* tables; /* on the heap, where a sanitiser sees their ends */
static uq_workspace* workspace;
static uq_result result;

static void print_number(double number) {
  if (isfinite(number)) printf("%.17e", number);
  if (!isfinite(number)) printf(isnan(number) ? "NaN" : number > 0 ? "Infinity" : "-Infinity");
}

static void print_array(const char* prefix, const char* name, const double* values, int length) {
  printf(", \"%s%s\": [", prefix, name);
  for (int k = 0; k < length; ++k) printf(k ? ", " : " "), print_number(values[k]);
  printf("]");
}

static void print_point(const char* prefix, const uq_point* point) {
  print_array(prefix, "x", point->x, model.n);
  print_array(prefix, "y", point->y, model.p);
  print_array(prefix, "z", point->z, model.g);
  print_array(prefix, "z_box", point->z_box, model.n);
}

static void print_result(void) {
  printf(", \"status\": \"%s\", \"iterations\": %d, \"used_fallback\": %d",
         uq_status_name(result.status), (int)result.iterations, result.used_fallback);
  print_array("", "objective", &result.objective, 1);
  print_array("", "violation", &result.violation, 1);
  print_point("", &result.point);
  print_point("certificate.", &result.certificate);
}

/* The numbers are the tables' length, and then pairs of an index and its new value. */
static void damage(uq_model* copy, const double* numbers, int count) {
  const int64_t length = (int64_t)numbers[0];
  free(tables);
  tables = calloc(length + !length, sizeof *tables);
  memcpy(tables, model.tables,
         (length < model.tables_length ? length : model.tables_length) * sizeof *tables);
  for (int k = 1; k < count; k += 2) tables[(int64_t)numbers[k]] = (int32_t)numbers[k + 1];
  copy->tables = tables;
  copy->tables_length = length;
}

static uq_error call(const char* word, const double* numbers, int count) {
  if (!strcmp(word, "setup")) {
    uq_model copy = model;
    uq_free(workspace);
    if (count > 0) damage(&copy, numbers, count);
    return uq_setup(&workspace, &copy);
  }
  if (!strcmp(word, "settings")) {
    const uq_settings settings = {numbers[0], numbers[1], (int32_t)numbers[2], numbers[3]};
    return uq_set_settings(workspace, &settings);
  }
  if (!strcmp(word, "update")) return uq_update(workspace, &data);
  if (!strcmp(word, "warm_start")) return uq_warm_start(workspace, &start);
  if (!strcmp(word, "cold_start")) return uq_warm_start(workspace, NULL);
  if (!strcmp(word, "solve")) return uq_solve(workspace, &result);
  abort();
}

static void forget_arrays(void) {
  for (int k = 0; k < LENGTH(arrays); ++k) {
    free((void*)*arrays[k].values);
    *arrays[k].values = NULL;
  }
}

int main(int argument_count, char** arguments) {
  char word[16];
  for (int k = 0; k < LENGTH(models); ++k) {
    if (argument_count < 2 || strcmp(arguments[1], models[k].name)) continue;
    model = *models[k].model;
  }
  for (int count; scanf("%15s %d", word, &count) == 2;) {
    double* numbers = malloc(count * sizeof *numbers + !count);
    int array = 0;
    for (int k = 0; k < count; ++k) {
      if (scanf("%lf", numbers + k) != 1) abort();
    }
    while (array < LENGTH(arrays) && strcmp(word, arrays[array].name)) ++array;
    if (array < LENGTH(arrays)) {
      *arrays[array].values = numbers;
      continue;
    }
    const long before = allocations;
    const uq_error error = call(word, numbers, count);
    printf("{\"allocations\": %ld, \"error\": %d", allocations - before, error);
    if (!strcmp(word, "solve") && error == UQ_OK) print_result();
    printf("}\n");
    free(numbers);
    forget_arrays();
  }
  uq_free(workspace);
  free(tables);
  return 0;
}
