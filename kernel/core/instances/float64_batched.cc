#define PRECISION float64
#define BATCHED true
#include "instance.h"
