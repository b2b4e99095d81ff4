find_package(fmt REQUIRED)
find_package(yaml-cpp REQUIRED)
keyferry_library(keyferry_config fmt::fmt yaml-cpp)
