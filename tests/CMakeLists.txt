find_package(doctest REQUIRED)

# One test program for each folder under unit/, linked to that layer alone.
add_library(doctest_main OBJECT unit/main.cc)
target_link_libraries(doctest_main PUBLIC doctest::doctest)
foreach(layer config core proxy migrate cli)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS unit/${layer}/*.cc)
  if(sources)
    add_executable(${layer}_tests ${sources})
    keyferry_group_by_folder(${layer}_tests)
    target_link_libraries(${layer}_tests PRIVATE doctest_main keyferry_${layer})
    target_compile_definitions(${layer}_tests PRIVATE KEYFERRY_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
                                                      DOCTEST_CONFIG_SUPER_FAST_ASSERTS)
    target_compile_options(${layer}_tests PRIVATE -O0)
    add_test(NAME ${layer} COMMAND ${layer}_tests)
  endif()
endforeach()
