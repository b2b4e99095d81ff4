cmake_minimum_required(VERSION 3.22)
project(keyferry VERSION 0.1.0 LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2")

option(KEYFERRY_TESTS "Build the unit tests" ON)
# Sanitizers and newer compilers raise warnings inside the libraries' headers.
option(KEYFERRY_WERROR "Treat warnings as errors" ON)
add_compile_options(-Wall -Wextra -Wshadow $<$<BOOL:${KEYFERRY_WERROR}>:-Werror>
                    -Wno-missing-field-initializers)

find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

# Includes are written from the root. Every target has it, because clangd gives a header the flags
# of whichever source is nearest.
include_directories(${PROJECT_SOURCE_DIR})

# Gives each source an entry of its own in compile_commands.json, with the flags of the target
# `like`, for clangd and the syntax check. The entries belong to a target that is never built.
function(keyferry_index name like)
  add_library(${name}_index OBJECT EXCLUDE_FROM_ALL ${ARGN})
  set_target_properties(${name}_index PROPERTIES UNITY_BUILD OFF)
  foreach(flags INCLUDE_DIRECTORIES COMPILE_DEFINITIONS COMPILE_OPTIONS)
    set_property(TARGET ${name}_index PROPERTY ${flags} $<TARGET_PROPERTY:${like},${flags}>)
  endforeach()
endfunction()

# Compiles each sub-folder of a target as one unit. Most of a small file's time, for the compiler
# and for clang-tidy, goes on its headers. File-local names must therefore differ within a folder.
option(KEYFERRY_UNITY "Compile each folder as one unit" ON)
function(keyferry_group_by_folder name)
  set_target_properties(${name} PROPERTIES UNITY_BUILD ${KEYFERRY_UNITY} UNITY_BUILD_MODE GROUP)
  get_target_property(sources ${name} SOURCES)
  foreach(source ${sources})
    get_filename_component(folder ${source} DIRECTORY)
    get_filename_component(group ${folder} NAME)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
  if(KEYFERRY_UNITY)
    keyferry_index(${name} ${name} ${sources})
  endif()
endfunction()

# Makes the calling folder a library of every source in it. It sees only the
# libraries named after it, so a dependency that runs the wrong way fails to link.
function(keyferry_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
  list(FILTER sources EXCLUDE REGEX "/main\\.cc$")
  add_library(${name} STATIC ${sources})
  keyferry_group_by_folder(${name})
  target_link_libraries(${name} PUBLIC ${ARGN})
endfunction()

foreach(folder config core proxy migrate cli packaging)
  add_subdirectory(${folder})
endforeach()
if(KEYFERRY_TESTS)
  enable_testing()
  add_subdirectory(tests)
  # The fuzz targets are built by a project of their own, which an editor does not find.
  file(GLOB fuzz_sources CONFIGURE_DEPENDS tests/fuzz/*.cc)
  keyferry_index(fuzz keyferry_proxy ${fuzz_sources})
endif()
