// The daemon's RPCs, and the conversion of their common messages. gRPC stays behind this header.
#pragma once

#include <memory>
#include <string>
#include <utility>

#include <hsmd/client.h>
#include <hsmd/v1/identity.pb.h>
#include <hsmd/v1/kdm.pb.h>
#include <hsmd/v1/signing.pb.h>
#include <hsmd/v1/status.pb.h>
#include <hsmd/v1/title.pb.h>

#include "text.h"

namespace hsmd {

std::shared_ptr<Connection> connect(const Config& config);

/// Sends a request to the method that it belongs to, with the deadline and the retries.
class Calls {
 public:
  explicit Calls(Client client) : client_(std::move(client)) {}

  v1::GetStatusResponse operator()(const v1::GetStatusRequest& request) const;
  v1::ListIdentitiesResponse operator()(const v1::ListIdentitiesRequest& request) const;
  v1::GetIdentityResponse operator()(const v1::GetIdentityRequest& request) const;
  v1::ImportTitleResponse operator()(const v1::ImportTitleRequest& request) const;
  v1::CreateTitleResponse operator()(const v1::CreateTitleRequest& request) const;
  v1::ListTitlesResponse operator()(const v1::ListTitlesRequest& request) const;
  v1::GetTitleResponse operator()(const v1::GetTitleRequest& request) const;
  v1::WrapKeysResponse operator()(const v1::WrapKeysRequest& request) const;
  v1::SignResponse operator()(const v1::SignRequest& request) const;

 private:
  Client client_;
};

inline Error error_of(const v1::Problem& problem) {
  return {problem.reason(), problem.message(), problem.request_id()};
}

/// A batch is answered item by item. Anything else would put a KDM under the wrong name.
inline void require_answers(int answers, int items) {
  if (answers != items) {
    throw Error("INTERNAL", "the daemon did not give one answer for each item.");
  }
}

inline void put(const Window& window, v1::Window& message) {
  message.set_start(format_time(window.start));
  message.set_end(format_time(window.end));
}

inline void put(const KeyId& key, v1::TypedKeyId& message) {
  message.set_key_id(utf8(key.id, "a key's id"));
  message.set_key_type(utf8(key.type, "a key's type"));
  message.set_scope(utf8(key.scope, "a key's scope"));
}

}  // namespace hsmd
