find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
keyferry_library(keyferry_cli keyferry_migrate CLI11::CLI11 nlohmann_json::nlohmann_json)
set_source_files_properties(command_line.cc PROPERTIES
  COMPILE_DEFINITIONS KEYFERRY_VERSION="${PROJECT_VERSION}")

include(web/web.cmake)

add_executable(keyferry main.cc)
target_link_libraries(keyferry PRIVATE keyferry_cli)
install(TARGETS keyferry)
