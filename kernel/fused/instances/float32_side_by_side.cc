#define SCALAR float
#define SIDE_BY_SIDE true
#include "../instance.h"
