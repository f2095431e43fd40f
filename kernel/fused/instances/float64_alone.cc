#define SCALAR double
#define SIDE_BY_SIDE false
#include "../instance.h"
