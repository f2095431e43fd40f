#define PRECISION float32
#include "instance.h"
