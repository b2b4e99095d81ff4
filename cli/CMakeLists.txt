add_executable(keyferry main.cc)
target_link_libraries(keyferry PRIVATE keyferry_migrate)
