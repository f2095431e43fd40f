#define SCALAR float
#define SIDE_BY_SIDE false
#include "../instance.h"
