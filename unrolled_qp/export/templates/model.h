/* Written by `unrolled-qp export`: the sizes and patterns of one problem. */
#ifndef @NAME@_MODEL_H
#define @NAME@_MODEL_H

#include "unrolled_qp.h"

#ifdef __cplusplus
extern "C" {
#endif

/* For uq_setup. An update may change each array that is not null in its `data`:
 * @arrays@. */
extern const uq_model @name@_model;

#define @NAME@_VARIABLES @n@ /* n */
#define @NAME@_INEQUALITIES @g@ /* g, the rows of G */
#define @NAME@_EQUALITIES @p@ /* p, the rows of A */

/* Whether the file asked for a maximum. The model then minimises the negated cost. */
#define @NAME@_IS_MAXIMISED @is_maximised@

@matrices@

#ifdef __cplusplus
}
#endif

#endif
