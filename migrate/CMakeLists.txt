find_package(ZLIB REQUIRED)
keyferry_library(keyferry_migrate keyferry_proxy ZLIB::ZLIB)
