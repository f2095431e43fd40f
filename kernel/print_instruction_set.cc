// Tells CMake which build this processor would load.
#include <cstdio>

extern "C" const char* unrolled_qp_instruction_set();

int main() { std::fputs(unrolled_qp_instruction_set(), stdout); }
