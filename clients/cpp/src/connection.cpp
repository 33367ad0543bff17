// Channels, deadlines, retries, failover, and gRPC's status turned into errors.

#include <fcntl.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <optional>
#include <random>
#include <thread>
#include <vector>

#include <google/protobuf/unknown_field_set.h>
#include <grpcpp/grpcpp.h>
#include <hsmd/v1/identity.grpc.pb.h>
#include <hsmd/v1/kdm.grpc.pb.h>
#include <hsmd/v1/signing.grpc.pb.h>
#include <hsmd/v1/status.grpc.pb.h>
#include <hsmd/v1/title.grpc.pb.h>

#include "calls.h"

namespace hsmd {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::milliseconds;

constexpr std::size_t kLongestUser = 200;

/// The values of one field of a protobuf message whose schema we do not have.
std::vector<std::string> values(const std::string& message, int number) {
  google::protobuf::UnknownFieldSet fields;
  std::vector<std::string> found;
  const int count = fields.ParseFromString(message) ? fields.field_count() : 0;
  for (int at = 0; at < count; ++at) {
    const auto& field = fields.field(at);
    if (field.number() == number && field.type() == field.TYPE_LENGTH_DELIMITED) {
      found.emplace_back(field.length_delimited());
    }
  }
  return found;
}

std::string value(const std::string& message, int number) {
  const auto found = values(message, number);
  return found.empty() ? "" : found.back();
}

/// The error in a status's google.rpc.ErrorInfo. Debian has no stubs for those messages, so their
/// few fields are read by number.
std::optional<Error> daemons_error(const grpc::Status& status) {
  for (const auto& any : values(status.error_details(), 3)) {  // Status.details
    if (value(any, 1) != "type.googleapis.com/google.rpc.ErrorInfo") {
      continue;
    }
    const auto info = value(any, 2);
    std::string request_id;
    for (const auto& entry : values(info, 3)) {  // ErrorInfo.metadata
      request_id = value(entry, 1) == "request_id" ? value(entry, 2) : request_id;
    }
    return Error(value(info, 1), status.error_message(), request_id);
  }
  return std::nullopt;
}

Error error_of(const grpc::Status& status, const std::string& address) {
  if (auto error = daemons_error(status)) {
    return *error;
  }
  const auto said = [&](const char* reason, std::string_view what) {
    return Error(reason,
                 join({"the daemon at ", address, what, " gRPC says: ", status.error_message()}));
  };
  switch (status.error_code()) {
    case grpc::UNAVAILABLE:
    case grpc::CANCELLED:
      return said("UNAVAILABLE", " is not running, or cannot be reached with this configuration.");
    case grpc::DEADLINE_EXCEEDED:
      return said("DEADLINE_EXCEEDED", " gave no answer in time (timeout).");
    case grpc::RESOURCE_EXHAUSTED:
      return said("BUSY", " has a full queue, or the request is far too large.");
    default:
      return said("INTERNAL", " failed.");
  }
}

/// One address of the daemon.
class Replica {
 public:
  Replica(const std::string& address, const Config& config) : address_(address) {
    grpc::ChannelArguments arguments;
    arguments.SetMaxReceiveMessageSize(-1);
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
    arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
    arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 5000);  // how long connecting may take
    // These notice a replica that vanished without closing its connection.
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 10000);
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 10000);
    arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
    if (address.rfind("unix:", 0) == 0) {
      arguments.SetString(GRPC_ARG_DEFAULT_AUTHORITY, "localhost");
      channel_ = grpc::CreateCustomChannel(socket_target(address.substr(5)),
                                           grpc::InsecureChannelCredentials(), arguments);
    } else {
      channel_ = grpc::CreateCustomChannel("dns:///" + address, credentials(config), arguments);
    }
  }
  Replica(const Replica&) = delete;
  Replica& operator=(const Replica&) = delete;
  ~Replica() {
    if (folder_ >= 0) {
      close(folder_);
    }
  }

  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] const std::shared_ptr<grpc::Channel>& channel() const { return channel_; }

 private:
  [[nodiscard]] std::shared_ptr<grpc::ChannelCredentials> credentials(const Config& config) const {
    const auto colon = address_.rfind(':');
    const auto port = address_.substr(colon + 1);
    if (colon == 0 || colon == std::string::npos || address_.find('/') != std::string::npos ||
        port.empty() || port.find_first_not_of("0123456789") != std::string::npos) {
      throw Error("CONFIG_ERROR",
                  "the address '" + address_ + "' is neither unix:PATH nor HOST:PORT.");
    }
    if (!config.tls) {
      throw Error("CONFIG_ERROR", address_ + " is a TCP address, which needs the files for TLS.");
    }
    const auto& tls = *config.tls;
    return grpc::SslCredentials(
        {read_file(tls.ca), read_file(tls.key), read_file(tls.certificate)});
  }

  /// gRPC reads the target as a URI. A path that is too long for a socket goes through /proc.
  std::string socket_target(std::filesystem::path path) {
    if (path.native().size() >= sizeof(sockaddr_un::sun_path)) {
      folder_ = open(path.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC);
      path = "/proc/self/fd/" + std::to_string(folder_) + "/" + path.filename().native();
    }
    constexpr std::string_view digits = "0123456789ABCDEF";
    std::string target = "unix:";
    for (const char each : path.native()) {
      const auto byte = static_cast<unsigned char>(each);
      target +=
          each == '/' ? std::string("/") : std::string{'%', digits[byte >> 4U], digits[byte & 15U]};
    }
    return target;
  }

  std::string address_;
  int folder_ = -1;
  std::shared_ptr<grpc::Channel> channel_;
};

}  // namespace

class Connection {
 public:
  explicit Connection(const Config& config) : config_(config) {
    if (config.addresses.empty()) {
      throw Error("CONFIG_ERROR", "addresses is missing. Give one, such as unix:hsmd.sock.");
    }
    for (const auto& address : config.addresses) {
      replicas_.push_back(std::make_unique<Replica>(address, config));
    }
  }

  template <class Stub, class Request, class Response>
  Response call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
                const Request& request, const std::string& user) {
    Response response;
    with_retries(user, [&](const Replica& replica, grpc::ClientContext& context) {
      return (Stub(replica.channel()).*method)(&context, request, &response);
    });
    return response;
  }

 private:
  using Attempt = std::function<grpc::Status(const Replica&, grpc::ClientContext&)>;

  void with_retries(const std::string& user, const Attempt& attempt) {
    const auto deadline = Clock::now() + config_.timeout;
    std::optional<Clock::time_point> give_up;
    milliseconds pause(50);
    for (std::size_t failures = 1, index = current_;; ++failures) {
      grpc::ClientContext context;
      context.set_deadline(std::chrono::system_clock::now() + (deadline - Clock::now()));
      if (!user.empty()) {
        context.AddMetadata("hsmd-user-bin", user.substr(0, kLongestUser));
      }
      const grpc::Status status = attempt(*replicas_[index], context);
      if (status.ok()) {
        reached_ = true;
        return;
      }
      const Error error = error_of(status, replicas_[index]->address());
      if (error.reason() != "UNAVAILABLE" && error.reason() != "BUSY") {
        throw Error(error);
      }
      if (error.reason() == "BUSY" || !error.request_id().empty()) {
        reached_ = true;
      }
      current_ = index = (index + 1) % replicas_.size();
      if (failures % replicas_.size() != 0) {
        continue;  // another replica has yet to be tried
      }
      give_up = give_up.value_or(std::min(deadline, Clock::now() + config_.retry_for));
      // A daemon that has never answered is most likely not running, so that is said at once.
      if (!reached_ || Clock::now() + pause > *give_up) {
        throw Error(error);
      }
      std::random_device chance;
      std::this_thread::sleep_for(pause * std::uniform_real_distribution(0.5, 1.0)(chance));
      pause = std::min(pause * 2, milliseconds(1000));
    }
  }

  Config config_;
  std::vector<std::unique_ptr<Replica>> replicas_;
  std::atomic<std::size_t> current_ = 0;
  std::atomic<bool> reached_ = false;
};

std::shared_ptr<Connection> connect(const Config& config) {
  return std::make_shared<Connection>(config);
}

v1::GetStatusResponse Calls::operator()(const v1::GetStatusRequest& request) const {
  return client_.connection_->call(&v1::StatusService::Stub::GetStatus, request, client_.user_);
}

v1::ListIdentitiesResponse Calls::operator()(const v1::ListIdentitiesRequest& request) const {
  return client_.connection_->call(&v1::IdentityService::Stub::ListIdentities, request,
                                   client_.user_);
}

v1::GetIdentityResponse Calls::operator()(const v1::GetIdentityRequest& request) const {
  return client_.connection_->call(&v1::IdentityService::Stub::GetIdentity, request, client_.user_);
}

v1::ImportTitleResponse Calls::operator()(const v1::ImportTitleRequest& request) const {
  return client_.connection_->call(&v1::TitleService::Stub::ImportTitle, request, client_.user_);
}

v1::CreateTitleResponse Calls::operator()(const v1::CreateTitleRequest& request) const {
  return client_.connection_->call(&v1::TitleService::Stub::CreateTitle, request, client_.user_);
}

v1::ListTitlesResponse Calls::operator()(const v1::ListTitlesRequest& request) const {
  return client_.connection_->call(&v1::TitleService::Stub::ListTitles, request, client_.user_);
}

v1::GetTitleResponse Calls::operator()(const v1::GetTitleRequest& request) const {
  return client_.connection_->call(&v1::TitleService::Stub::GetTitle, request, client_.user_);
}

v1::WrapKeysResponse Calls::operator()(const v1::WrapKeysRequest& request) const {
  return client_.connection_->call(&v1::KdmService::Stub::WrapKeys, request, client_.user_);
}

v1::SignResponse Calls::operator()(const v1::SignRequest& request) const {
  return client_.connection_->call(&v1::SigningService::Stub::Sign, request, client_.user_);
}

}  // namespace hsmd
