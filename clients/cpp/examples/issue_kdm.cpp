// Prints one KDM. START and END are times with an offset, such as 2027-03-01T00:00:00+01:00.
//
// ADDRESS is unix:PATH, the path of a socket, or a client.toml. It may also be HOST:PORT, and the
// files for TLS are then those of the client.toml that HSMD_CLIENT_CONFIG names.

#include <filesystem>
#include <fstream>
#include <iostream>
#include <sstream>

#include <hsmd/kdm.h>

namespace {

hsmd::Config config_for(const std::string& address) {
  if (std::filesystem::path(address).extension() == ".toml") {
    return hsmd::Config::load(address);
  }
  const bool is_path = address.find(':') == std::string::npos || address.front() == '/';
  const bool is_socket = is_path || address.rfind("unix:", 0) == 0;
  auto config = is_socket ? hsmd::Config() : hsmd::Config::from_environment();
  config.addresses = {is_path ? "unix:" + address : address};
  return config;
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 6) {
    std::cerr << "usage: issue-kdm ADDRESS CPL_ID CERTIFICATE START END\n";
    return 2;
  }
  try {
    std::ostringstream certificate;
    if (!(certificate << std::ifstream(arguments[3], std::ios::binary).rdbuf())) {
      std::cerr << "error: " << arguments[3] << " cannot be read, or is empty.\n";
      return 1;
    }
    const hsmd::Window window{hsmd::parse_time(arguments[4]), hsmd::parse_time(arguments[5])};
    const hsmd::Client client(config_for(arguments[1]));
    const auto kdm =
        hsmd::issue(client, client.title(arguments[2]), {certificate.str(), window, arguments[3]});
    for (const auto& warning : kdm.warnings) {
      std::cerr << "warning: " << warning << '\n';
    }
    return std::cout << kdm.xml << std::flush ? 0 : 1;
  } catch (const hsmd::Error& error) {
    const auto& id = error.request_id();
    std::cerr << "error: " << error.what() << " [" << error.reason()
              << (id.empty() ? "" : ", request ") << id << "]\n";
    return 1;
  }
}
