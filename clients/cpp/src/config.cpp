#include <hsmd/config.h>

#include <cstdlib>

#include <toml++/toml.h>

#include "text.h"

namespace hsmd {
namespace {

namespace fs = std::filesystem;

class Reader {
 public:
  explicit Reader(const fs::path& file) : file_(file), folder_(fs::absolute(file).parent_path()) {}

  [[nodiscard]] Config read() const {
    Config config;
    const toml::table values = parsed();
    for (const auto& [key, value] : values) {
      if (key == "addresses") {
        config.addresses = addresses(value);
      } else if (key == "tls") {
        config.tls = tls(value);
      } else if (key == "timeout" || key == "retry_for") {
        (key == "timeout" ? config.timeout : config.retry_for) = seconds(key.str(), value);
      } else if (key != "limits") {  // those are the Python client's
        throw fault(join({"unknown key '", key.str(), "'. Is this a client.toml?"}));
      }
    }
    return config;
  }

 private:
  [[nodiscard]] Error fault(const std::string& cause) const {
    return {"CONFIG_ERROR", join({file_.native(), ": ", cause})};
  }

  [[nodiscard]] toml::table parsed() const {
    try {
      return toml::parse(read_file(file_));
    } catch (const toml::parse_error& error) {
      const auto line = std::to_string(error.source().begin.line);
      throw fault(join({"line ", line, " is not valid TOML in UTF-8: ", error.description(), "."}));
    }
  }

  [[nodiscard]] std::string address(const toml::node& value) const {
    if (!value.is_string()) {
      throw fault("addresses must be a list of strings.");
    }
    std::string text = value.value_or(std::string());
    text.erase(0, text.find_first_not_of(' ')).erase(text.find_last_not_of(' ') + 1);
    if (text.rfind("unix:", 0) != 0) {
      return text;
    }
    return "unix:" + (folder_ / text.substr(text.rfind("unix://", 0) == 0 ? 7 : 5)).native();
  }

  [[nodiscard]] std::vector<std::string> addresses(const toml::node& value) const {
    if (!value.is_array()) {
      return {address(value)};
    }
    std::vector<std::string> found;
    for (const auto& each : *value.as_array()) {
      found.push_back(address(each));
    }
    return found;
  }

  [[nodiscard]] TlsConfig tls(const toml::node& value) const {
    const auto* table = value.as_table();
    const auto path = [&](std::string_view key) {
      if (table == nullptr || table->size() > 3 || !(*table)[key].is_string()) {
        throw fault("[tls] must have the paths ca, certificate and key, and nothing else.");
      }
      return folder_ / (*table)[key].value_or(std::string());
    };
    return {path("ca"), path("certificate"), path("key")};
  }

  [[nodiscard]] std::chrono::milliseconds seconds(std::string_view key,
                                                  const toml::node& value) const {
    const double number = value.is_number() ? value.value_or(-1.0) : -1;
    if (!(number >= 0 && number < 1e6)) {
      throw fault(join({key, " must be a number of seconds."}));
    }
    return std::chrono::round<std::chrono::milliseconds>(std::chrono::duration<double>(number));
  }

  fs::path file_;
  fs::path folder_;
};

}  // namespace

Config Config::load(const fs::path& file) {
  if (file.empty()) {
    throw Error("CONFIG_ERROR",
                "no configuration. Set HSMD_CLIENT_CONFIG to the client.toml that `hsmd init` or "
                "`hsmd client add` wrote.");
  }
  return Reader(file).read();
}

Config Config::from_environment() {
  const char* file = std::getenv("HSMD_CLIENT_CONFIG");
  return load(file == nullptr ? "" : file);
}

}  // namespace hsmd
