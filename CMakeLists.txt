cmake_minimum_required(VERSION 3.18)
project(cyclic_ivm LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
find_package(Python 3.11 COMPONENTS Interpreter Development.Module REQUIRED)
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_kernel NOMINSIZE ivm/counting/heavy_light/kernel/module.cpp)
install(TARGETS _kernel LIBRARY DESTINATION ivm/counting/heavy_light)
