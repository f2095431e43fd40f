#define PRECISION float64
#define BATCHED false
#include "instance.h"
