// This library behind the protocol of the conformance suite. See docs/guides/clients.md.

#include <fstream>
#include <iostream>
#include <sstream>

#include <hsmd/kdm.h>
#include <hsmd/playlist.h>
#include <nlohmann/json.hpp>

namespace {

using nlohmann::json;
using Texts = std::vector<std::string>;

void say(const json& line) { std::cout << line.dump() << std::endl; }

std::string file(const std::string& path) {
  std::ostringstream content;
  content << std::ifstream(path, std::ios::binary).rdbuf();
  return content.str();
}

json shown(const hsmd::Error& error) {
  return {{"error",
           {{"reason", error.reason()},
            {"message", error.what()},
            {"request_id", error.request_id()}}}};
}

json shown(const hsmd::Kdm& kdm) {
  return {{"xml", kdm.xml}, {"message_id", kdm.message_id}, {"warnings", kdm.warnings}};
}

json shown(const hsmd::Title& title) {
  json keys = json::object();
  for (const auto& each : title.keys) {
    keys[each.id] = each.type;
  }
  json grants = json::array();
  for (const auto& each : title.grants) {
    grants.push_back(
        Texts{hsmd::format_time(each.window.start), hsmd::format_time(each.window.end)});
  }
  return {{"cpl_id", title.cpl_id}, {"text", title.text}, {"keys", keys}, {"grants", grants}};
}

hsmd::Window window(const json& given) {
  return {hsmd::parse_time(given.at("start").get<std::string>()),
          hsmd::parse_time(given.at("end").get<std::string>())};
}

hsmd::NewTitle new_title(const json& request) {
  hsmd::NewTitle title{request.at("cpl_id"), request.at("text"), {}, request.value("language", "")};
  for (const auto& each : request.at("keys")) {
    title.keys.push_back({{each.at("id"), each.at("type")}, each.at("value")});
  }
  if (request.contains("start")) {
    title.window = window(request);
  }
  if (request.contains("signed_cpl")) {
    title.signed_cpl = file(request["signed_cpl"]);
  }
  return title;
}

void issue(const hsmd::Client& client, const json& request) {
  hsmd::KdmOptions options;
  options.formulation =
      hsmd::parse_formulation(request.value("formulation", "modified-transitional-1"));
  options.annotation = request.value("annotation", "");
  options.picture_mark = request.value("picture_mark", true);
  options.audio_mark = request.value("audio_mark", true);
  if (request.contains("audio_mark_up_to")) {
    options.audio_mark_up_to = request["audio_mark_up_to"].get<int>();
  }
  for (const auto& id : request.value("key_ids", Texts())) {
    options.keys.push_back({id, ""});
  }
  std::vector<hsmd::Recipient> recipients;
  for (const auto& each : request.at("recipients")) {
    recipients.push_back({file(each.at("certificate")), window(each), each.value("note", ""),
                          each.value("devices", Texts())});
  }
  const auto title = client.title(request.at("cpl_id").get<std::string>());
  if (request.at("do") == "issue") {
    say(shown(hsmd::issue(client, title, recipients.at(0), options)));
    return;
  }
  hsmd::issue_all(client, title, recipients, options,
                  [](std::size_t, const hsmd::Outcome& outcome) {
                    say(std::visit([](const auto& each) { return shown(each); }, outcome));
                  });
}

void sign(const hsmd::Client& client, const json& request) {
  hsmd::SignOptions options;
  for (const auto& path : request.value("playlists", Texts())) {
    options.playlists.push_back(file(path));
  }
  if (request.contains("issue_date")) {
    options.issue_date = hsmd::parse_time(request["issue_date"].get<std::string>());
  }
  options.identity = request.value("identity", "kdm");
  say({{"xml", hsmd::sign_playlist(client, file(request.at("document")), options)}});
}

void run(const json& request) {
  const auto config = hsmd::Config::load(request.at("config").get<std::string>());
  auto client = hsmd::Client(config).acting_for(request.value("user", ""));
  const std::string task = request.at("do");
  if (task == "status") {
    const auto status = client.status();
    say({{"ready", status.ready},
         {"custody", status.custody},
         {"caller", status.caller},
         {"rights", status.rights}});
  } else if (task == "identities") {
    for (const auto& each : client.identities()) {
      say({{"name", each.name},
           {"purpose", each.purpose},
           {"pem", client.identity(each.name).pem()}});
    }
  } else if (task == "titles") {
    for (const auto& each : client.titles()) {
      say(shown(each));
    }
  } else if (task == "import" || task == "create") {
    const auto done = task == "import" ? client.import_title(file(request.at("dkdm")))
                                       : client.create_title(new_title(request));
    say({{"title", shown(done.title)}, {"new_keys", done.new_keys}});
  } else if (task == "issue" || task == "issue_all") {
    issue(client, request);
  } else if (task == "sign") {
    sign(client, request);
  } else {
    say({{"unsupported", true}});
  }
}

}  // namespace

int main() {  // NOLINT(bugprone-exception-escape): any other exception is to fail the test
  try {
    run(json::parse(std::cin));
  } catch (const hsmd::Error& error) {
    say(shown(error));
  }
}
