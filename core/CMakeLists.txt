find_package(OpenSSL REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(spdlog REQUIRED)
set(Boost_USE_STATIC_LIBS ON)
find_package(Boost 1.74 CONFIG REQUIRED COMPONENTS context)
pkg_check_modules(CORE_LIBS REQUIRED IMPORTED_TARGET libuv liblzf libisal libxxhash)
keyferry_library(keyferry_core keyferry_config PkgConfig::CORE_LIBS OpenSSL::SSL spdlog::spdlog
                 nlohmann_json::nlohmann_json Threads::Threads Boost::context)
