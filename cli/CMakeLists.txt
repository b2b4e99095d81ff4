find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
keyferry_library(keyferry_cli keyferry_migrate CLI11::CLI11 nlohmann_json::nlohmann_json)

include(web/web.cmake)

# Only the program holds the commit, so a new one compiles three lines and links once.
set(version_source ${CMAKE_CURRENT_BINARY_DIR}/version.cc)
add_custom_target(keyferry_version
  COMMAND ${CMAKE_COMMAND} -DROOT=${PROJECT_SOURCE_DIR} -DVERSION=${PROJECT_VERSION}
          -DOUTPUT=${version_source} -P ${CMAKE_CURRENT_SOURCE_DIR}/version.cmake
  BYPRODUCTS ${version_source}
  COMMENT "Reading the commit"
  VERBATIM)

add_executable(keyferry main.cc ${version_source})
target_link_libraries(keyferry PRIVATE keyferry_cli)
target_link_options(keyferry PRIVATE LINKER:-z,relro,-z,now)
