/* Sets up, updates and solves the exported problem, and prints the answer. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "@name@_model.h"

static void check(uq_error error) {
  if (error == UQ_OK) return;
  fprintf(stderr, "error: %s\n", uq_error_message(error));
  exit(EXIT_FAILURE);
}

int main(void) {
  static double q[@NAME@_VARIABLES];
  uq_workspace* workspace;
  uq_data changes = {0};
  uq_result result;

  check(uq_setup(&workspace, &@name@_model));

  /* A controller repeats these steps with its own numbers. Here q stays as it was exported. */
  memcpy(q, @name@_model.data.q, sizeof q);
  changes.q = q;
  check(uq_update(workspace, &changes));
  check(uq_solve(workspace, &result));

  printf("status %s\n", uq_status_name(result.status));
  printf("objective %.17g\n", result.objective);
  if (@NAME@_IS_MAXIMISED) printf("maximum %.17g\n", 0 - result.objective);
  printf("iterations %d\n", (int)result.iterations);
  printf("x");
  for (int j = 0; j < @NAME@_VARIABLES; ++j) printf(" %.17g", result.point.x[j]);
  printf("\n");

  uq_free(workspace);
  return EXIT_SUCCESS;
}
