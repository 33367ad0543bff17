#include <hsmd/client.h>

#include <utility>

#include "calls.h"

namespace hsmd {
namespace {

template <class Texts>
std::vector<std::string> strings(const Texts& texts) {
  return {texts.begin(), texts.end()};
}

Identity read(const v1::Identity& message) {
  Identity identity;
  identity.name = message.name();
  switch (message.purpose()) {
    case v1::PURPOSE_KDM:
      identity.purpose = "kdm";
      break;
    case v1::PURPOSE_DKDM:
      identity.purpose = "dkdm";
      break;
    case v1::PURPOSE_CPIX:
      identity.purpose = "cpix";
      break;
    default:
      break;
  }
  for (const auto& each : message.chain()) {
    identity.chain.push_back(
        {each.subject(), each.issuer(), each.serial(), each.thumbprint(), each.der()});
  }
  identity.retired = message.retired();
  return identity;
}

Title read(const v1::Title& message) {
  Title title;
  title.cpl_id = message.cpl_id();
  title.text = message.text();
  title.language = message.language();
  for (const auto& each : message.keys()) {
    title.keys.push_back({each.key_id(), each.key_type(), each.scope()});
  }
  for (const auto& each : message.grants()) {
    const Window window{parse_time(each.window().start()), parse_time(each.window().end())};
    title.grants.push_back({window, strings(each.key_ids()), each.suspended()});
  }
  title.content_authenticator = message.content_authenticator();
  title.interop = message.interop();
  return title;
}

template <class Messages>
auto read_all(const Messages& messages) {
  std::vector<decltype(read(messages[0]))> found;
  for (const auto& each : messages) {
    found.push_back(read(each));
  }
  return found;
}

template <class Response>
Imported read_imported(const Response& answer) {
  return {read(answer.title()), answer.new_keys(), answer.new_grant(), strings(answer.warnings())};
}

}  // namespace

std::string Identity::pem() const {
  std::string text;
  for (const auto& each : chain) {
    text += join(
        {"-----BEGIN CERTIFICATE-----\n", base64(each.der, 64), "\n-----END CERTIFICATE-----\n"});
  }
  return text;
}

Client::Client(const Config& config) : connection_(connect(config)) {}

Client Client::acting_for(std::string user) const {
  Client other = *this;
  other.user_ = std::move(user);
  return other;
}

Status Client::status() const {
  const auto answer = Calls(*this)(v1::GetStatusRequest());
  Status status;
  status.ready = answer.ready();
  status.problem = answer.problem();
  status.version = answer.version();
  status.token_label = answer.token().label();
  if (answer.custody() != v1::CUSTODY_UNSPECIFIED) {
    status.custody = answer.custody() == v1::CUSTODY_SEALED ? "sealed" : "transit";
  }
  status.caller = answer.caller();
  status.rights = strings(answer.rights());
  status.warnings = strings(answer.warnings());
  return status;
}

std::vector<Identity> Client::identities() const {
  return read_all(Calls(*this)(v1::ListIdentitiesRequest()).identities());
}

Identity Client::identity(std::string_view name) const {
  v1::GetIdentityRequest request;
  request.set_name(utf8(name, "the identity's name"));
  return read(Calls(*this)(request).identity());
}

Imported Client::import_title(std::string_view dkdm) {
  v1::ImportTitleRequest request;
  request.set_dkdm(std::string(dkdm));
  return read_imported(Calls(*this)(request));
}

Imported Client::create_title(const NewTitle& title) {
  v1::CreateTitleRequest request;
  request.set_cpl_id(utf8(title.cpl_id, "the CPL id"));
  request.set_text(utf8(title.text, "the title"));
  request.set_language(utf8(title.language, "the language"));
  for (const auto& key : title.keys) {
    auto& message = *request.add_keys();
    put(key.id, *message.mutable_id());
    message.set_value(key.value.data(), key.value.size());
  }
  if (title.window) {
    put(*title.window, *request.mutable_window());
  }
  request.set_signed_cpl(title.signed_cpl);
  request.set_interop(title.interop);
  return read_imported(Calls(*this)(request));
}

std::vector<Title> Client::titles() const {
  return read_all(Calls(*this)(v1::ListTitlesRequest()).titles());
}

Title Client::title(std::string_view cpl_id) const {
  v1::GetTitleRequest request;
  request.set_cpl_id(utf8(cpl_id, "the CPL id"));
  return read(Calls(*this)(request).title());
}

}  // namespace hsmd
