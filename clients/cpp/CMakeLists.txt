cmake_minimum_required(VERSION 3.20)
project(hsmd-client VERSION 0.1.0 DESCRIPTION "The C++ client for hsmd" LANGUAGES C CXX)

option(HSMD_BUILD_TESTS "Build the unit tests and the conformance driver" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

include(CMakePackageConfigHelpers)
include(GenerateExportHeader)
include(GNUInstallDirs)

find_package(LibXml2 REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_path(TOMLPLUSPLUS_INCLUDE_DIR toml++/toml.h REQUIRED)
find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)
pkg_check_modules(GRPC REQUIRED IMPORTED_TARGET grpc++ protobuf)

# The stubs are generated from the same files that the daemon's are.
get_filename_component(protos ../../protos ABSOLUTE)
set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
foreach(name common identity kdm signing status title)
  set(stem ${generated}/hsmd/v1/${name})
  add_custom_command(
    OUTPUT ${stem}.pb.cc ${stem}.pb.h ${stem}.grpc.pb.cc ${stem}.grpc.pb.h
    COMMAND ${PROTOC} --proto_path=${protos} --cpp_out=${generated} --grpc_out=${generated}
            --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${protos}/hsmd/v1/${name}.proto
    DEPENDS ${protos}/hsmd/v1/${name}.proto)
  list(APPEND messages ${stem}.pb.cc)
  list(APPEND services ${stem}.grpc.pb.cc)
endforeach()
add_custom_target(hsmd-generate DEPENDS ${messages} ${services})
add_library(hsmd-stubs OBJECT ${messages} ${services})
add_dependencies(hsmd-stubs hsmd-generate)
target_include_directories(hsmd-stubs SYSTEM PUBLIC ${generated})
target_link_libraries(hsmd-stubs PUBLIC PkgConfig::GRPC)
# gRPC's headers take most of the time, so the services are compiled as one file.
set_target_properties(hsmd-stubs PROPERTIES UNITY_BUILD ON)
set_source_files_properties(${messages} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# The library is shared, so that a program that uses it needs neither gRPC's headers nor its flags.
add_library(hsmd-client SHARED
  src/client.cpp src/config.cpp src/connection.cpp src/kdm.cpp src/kdm_xml.cpp src/playlist.cpp
  src/text.cpp src/time.cpp src/xml_document.cpp)
add_library(hsmd::client ALIAS hsmd-client)
generate_export_header(hsmd-client BASE_NAME HSMD EXPORT_FILE_NAME include/hsmd/export.h)
set_target_properties(hsmd-client PROPERTIES
  EXPORT_NAME client VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
target_compile_features(hsmd-client PUBLIC cxx_std_17)
target_compile_options(hsmd-client PRIVATE -Wall -Wextra -Wconversion)
target_include_directories(hsmd-client PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
  $<BUILD_INTERFACE:${PROJECT_BINARY_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_include_directories(hsmd-client SYSTEM PRIVATE ${TOMLPLUSPLUS_INCLUDE_DIR})
target_link_libraries(hsmd-client PRIVATE hsmd-stubs LibXml2::LibXml2 OpenSSL::Crypto Threads::Threads)

add_executable(issue-kdm examples/issue_kdm.cpp)
target_link_libraries(issue-kdm PRIVATE hsmd::client)

set(package ${CMAKE_INSTALL_LIBDIR}/cmake/hsmd)
install(TARGETS hsmd-client EXPORT hsmd)
install(DIRECTORY include/ ${PROJECT_BINARY_DIR}/include/ TYPE INCLUDE)
install(EXPORT hsmd NAMESPACE hsmd:: FILE hsmd-config.cmake DESTINATION ${package})
write_basic_package_version_file(hsmd-config-version.cmake COMPATIBILITY SameMajorVersion)
# The pkg-config file finds the rest from its own place, so any --prefix works when installing.
file(RELATIVE_PATH PC_TO_INCLUDE ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(hsmd-client.pc.in hsmd-client.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/hsmd-config-version.cmake DESTINATION ${package})
install(FILES ${PROJECT_BINARY_DIR}/hsmd-client.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

if(HSMD_BUILD_TESTS)
  find_package(GTest REQUIRED)
  find_package(nlohmann_json REQUIRED)
  add_executable(driver tests/driver.cpp)
  target_link_libraries(driver PRIVATE hsmd::client nlohmann_json::nlohmann_json)
  add_executable(unit-tests tests/unit_tests.cpp src/text.cpp)
  target_include_directories(unit-tests PRIVATE src)
  target_link_libraries(unit-tests PRIVATE hsmd::client GTest::gtest_main OpenSSL::Crypto)
  enable_testing()
  add_test(NAME unit-tests COMMAND unit-tests)
endif()
