find_package(OpenSSL REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(spdlog REQUIRED)
pkg_check_modules(PROXY_LIBS REQUIRED IMPORTED_TARGET libuv hiredis liblzf libisal)
keyferry_library(keyferry_proxy keyferry_config PkgConfig::PROXY_LIBS OpenSSL::SSL spdlog::spdlog
                 nlohmann_json::nlohmann_json Threads::Threads)
