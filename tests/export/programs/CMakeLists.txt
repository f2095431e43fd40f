# A user's project around the exports in FOLDER/NAME, for each name in MODELS.
cmake_minimum_required(VERSION 3.18)
project(programs LANGUAGES C CXX)

set(CMAKE_C_STANDARD 99)
set(CMAKE_C_EXTENSIONS OFF)
add_compile_options(-Werror "$<$<COMPILE_LANGUAGE:C>:-Wall;-Wextra;-pedantic>")

set(includes "")
set(entries "")
add_executable(driver driver.c allocations.c)
foreach(name IN LISTS MODELS)
  add_subdirectory("${FOLDER}/${name}" ${name})
  target_link_libraries(driver PRIVATE ${name}_model)
  string(APPEND includes "#include \"${name}_model.h\"\n")
  string(APPEND entries "{\"${name}\", &${name}_model},")
endforeach()
file(WRITE "${CMAKE_BINARY_DIR}/models.h" "${includes}#define MODELS ${entries}\n")
target_include_directories(driver PRIVATE "${CMAKE_BINARY_DIR}")

list(GET MODELS 0 first)
add_executable(example "${FOLDER}/${first}/example.c")
target_link_libraries(example PRIVATE ${first}_model)

add_executable(arena EXCLUDE_FROM_ALL arena.cc)
target_include_directories(arena PRIVATE ../../../kernel)
target_link_libraries(arena PRIVATE unrolled_qp -pthread)
unrolled_qp_set_options(arena PRIVATE)
