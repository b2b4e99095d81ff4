pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)
find_package(ZLIB REQUIRED)
keyferry_library(keyferry_migrate keyferry_proxy PkgConfig::XXHASH ZLIB::ZLIB)
