/* Written by `unrolled-qp export`. Do not edit. */
#include "@name@_model.h"

#include <math.h>
#include <stddef.h>

@definitions@

const uq_model @name@_model = @model@;
