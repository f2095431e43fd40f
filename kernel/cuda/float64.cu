#define PRECISION float64
#include "instance.h"
