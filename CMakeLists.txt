cmake_minimum_required(VERSION 3.18)
project(cyclic_ivm LANGUAGES CXX)

option(IVM_SANITIZE "Build the kernel with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels need 128-bit integers and the options of GCC or Clang; set CXX to g++ or clang++")
endif()
find_package(Python 3.11 COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT} REQUIRED)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

if(CMAKE_CXX_SIMULATE_ID STREQUAL "MSVC")
  # Microsoft's runtime can neither divide 128-bit integers nor tell the processor's vector units. Clang's can.
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} --rtlib=compiler-rt --print-libgcc-file-name
                  OUTPUT_VARIABLE BUILTINS OUTPUT_STRIP_TRAILING_WHITESPACE)
  file(TO_CMAKE_PATH "${BUILTINS}" BUILTINS)
  link_libraries("${BUILTINS}")
endif()

include_directories(ivm/counting)
set(KERNEL ivm/counting/heavy_light/kernel)
set(FLAGS -Wall -Wextra)
if(IVM_SANITIZE)
  # UBSan's checks of pointers are left to ASan, which is called and not inlined. That halves the build.
  set(SANITIZERS -fsanitize=address,undefined -fno-sanitize=null,vptr,alignment,pointer-overflow,object-size
                 -fno-sanitize-recover=all)
  list(APPEND FLAGS ${SANITIZERS} --param=asan-instrumentation-with-call-threshold=0 -D_GLIBCXX_ASSERTIONS)
endif()

nanobind_add_module(_kernel NOMINSIZE STABLE_ABI
  ${KERNEL}/module.cpp ${KERNEL}/counter.cpp ${KERNEL}/threshold.cpp ${KERNEL}/vector.cpp)
target_compile_options(_kernel PRIVATE ${FLAGS})
target_link_options(_kernel PRIVATE ${SANITIZERS})
target_link_libraries(_kernel PRIVATE Threads::Threads)

# One engine for each width of arithmetic, compiled side by side.
foreach(WIDTH Narrow Wide Huge)
  add_library(engine${WIDTH} OBJECT ${KERNEL}/engine.cpp)
  target_compile_definitions(engine${WIDTH} PRIVATE IVM_WIDTH=${WIDTH})
  target_compile_options(engine${WIDTH} PRIVATE ${FLAGS})
  target_link_libraries(_kernel PRIVATE engine${WIDTH})
endforeach()
if(IVM_SANITIZE)
  target_compile_options(engineNarrow PRIVATE -Og)
else()
  target_compile_options(engineWide PRIVATE -O2)
  target_compile_options(engineHuge PRIVATE -O1)
endif()

install(TARGETS _kernel LIBRARY DESTINATION ivm/counting/heavy_light)

# The kernels that are one translation unit each.
foreach(NAME search patterns per_vertex)
  nanobind_add_module(_${NAME} NOMINSIZE STABLE_ABI ivm/counting/${NAME}/kernel/module.cpp)
  target_compile_options(_${NAME} PRIVATE ${FLAGS} -fno-strict-aliasing)  # an EdgeList is a union
  target_link_options(_${NAME} PRIVATE ${SANITIZERS})
  target_link_libraries(_${NAME} PRIVATE Threads::Threads)
  install(TARGETS _${NAME} LIBRARY DESTINATION ivm/counting/${NAME})
endforeach()
