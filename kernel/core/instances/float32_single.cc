#define PRECISION float32
#define BATCHED false
#include "instance.h"
