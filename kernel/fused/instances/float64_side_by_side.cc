#define SCALAR double
#define SIDE_BY_SIDE true
#include "../instance.h"
