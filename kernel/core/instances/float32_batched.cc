#define PRECISION float32
#define BATCHED true
#include "instance.h"
