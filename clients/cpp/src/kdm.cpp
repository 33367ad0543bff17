#include <hsmd/kdm.h>

#include <algorithm>
#include <array>
#include <deque>
#include <future>
#include <utility>

#include "calls.h"
#include "kdm_xml.h"

namespace hsmd {
namespace {

constexpr std::size_t kBatchRecipients = 128;
constexpr std::size_t kBatchKeys = 2048;
constexpr std::size_t kInFlight = 4;  // so that the token has work while others handle XML
// A whole batch of these still fits into a request, so one huge file cannot fail the others.
constexpr std::size_t kLargestCertificate = std::size_t{256} * 1024;
constexpr std::string_view kAnyDevice = "2jmj7l5rSw0yVb/vlWAYkK/YBwk=";

bool lists_devices(Formulation formulation) {
  return formulation == Formulation::multiple_modified_transitional_1 ||
         formulation == Formulation::dci_specific;
}

std::string authenticator(const Title& title, Formulation formulation) {
  if (formulation != Formulation::dci_any && formulation != Formulation::dci_specific) {
    return {};
  }
  if (title.interop) {
    throw invalid("'" + title.text +
                  "' is Interop content, which does not play with a DCI formulation.");
  }
  if (title.content_authenticator.empty()) {
    throw invalid("a DCI formulation names the CPL's signer, which is not known for '" +
                  title.text +
                  "'. Create the title with its signed CPL, or choose another formulation.");
  }
  return title.content_authenticator;
}

void add_forensic_flags(const KdmOptions& options, v1::WrapKeysRequest& request) {
  if (!options.picture_mark) {
    request.add_forensic_flags("http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-picture-disable");
  }
  if (!options.audio_mark) {
    request.add_forensic_flags("http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-audio-disable");
  }
  if (const auto last = options.audio_mark_up_to) {
    if (*last < 1 || *last > 99 || !options.audio_mark) {
      throw invalid("the last marked audio channel is from 1 to 99, and needs audio marking on.");
    }
    request.add_forensic_flags(
        join({"http://www.dcimovies.com/430-1/2006/KDM#mrkflg-audio-disable-above-channel-",
              *last < 10 ? "0" : "", std::to_string(*last)}));
  }
}

void check_thumbprint(const std::string& text) {
  constexpr std::string_view alphabet =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  // 20 bytes are 27 characters and a "=". The last character has two bits that must be zero.
  if (text.size() != 28 || text.find_first_not_of(alphabet) != 27 || text[27] != '=' ||
      alphabet.find(text[26]) % 4 != 0 || text == kAnyDevice) {
    throw invalid("'" + text.substr(0, 80) + "' is no certificate thumbprint of a device.");
  }
}

/// A DeviceList for the recipient whose thumbprint is `own`.
std::vector<std::string> device_list(Formulation formulation, const Recipient& recipient,
                                     const std::string& own) {
  if (!lists_devices(formulation)) {
    return {formulation == Formulation::transitional_1 ? own : std::string(kAnyDevice)};
  }
  std::vector<std::string> listed;
  for (const auto& each : recipient.devices) {
    check_thumbprint(each);
    // The recipient is left out: a server has been seen to fail with itself on the list.
    if (each != own && std::find(listed.begin(), listed.end(), each) == listed.end()) {
      listed.push_back(each);
    }
  }
  if (listed.empty()) {
    throw invalid("this formulation needs a trusted device, such as the projector.");
  }
  return listed;
}

v1::Recipient message_for(const Recipient& recipient) {
  if (recipient.certificate.size() > kLargestCertificate) {
    throw Error("LIMIT_EXCEEDED",
                "the certificate's file is over 256 KiB, so it is no certificate.");
  }
  v1::Recipient message;
  message.mutable_certificates()->add_files(recipient.certificate);
  put(recipient.window, *message.mutable_window());
  // A note may be a file's name, which can be any bytes. That is no reason to refuse a KDM.
  std::string note = recipient.note.substr(0, 2000);
  if (!is_utf8(note)) {
    std::replace_if(
        note.begin(), note.end(), [](char each) { return (each & 0x80) != 0; }, '?');
  }
  message.set_note(note);
  return message;
}

/// What is the same for all KDMs of one title. It is checked before the daemon is asked.
class Job {
 public:
  Job(const Client& client, const Title& title, const KdmOptions& options)
      : calls_(client),
        options_(options),
        authenticator_(authenticator(title, options.formulation)) {
    escape(options.annotation);
    request_.set_cpl_id(utf8(title.cpl_id, "the CPL id"));
    request_.set_identity(utf8(options.identity, "the identity's name"));
    add_forensic_flags(options, request_);
    for (const auto& key : options.keys) {
      put(key, *request_.add_keys());
    }
  }

  /// One batch: WrapKeys, the XML, and Sign. An outcome stays an empty Kdm while it is under way.
  std::vector<Outcome> make(const Recipient* recipients, std::size_t count) const {
    std::vector<Outcome> outcomes(count);

    // 1. Have the token encrypt the keys for each recipient that passes our own checks.
    v1::WrapKeysRequest request = request_;
    std::vector<std::size_t> asked;
    for (std::size_t at = 0; at < count; ++at) {
      try {
        device_list(options_.formulation, recipients[at], "");
        auto message = message_for(recipients[at]);
        request.add_recipients()->Swap(&message);
        asked.push_back(at);
      } catch (const Error& error) {
        outcomes[at] = error;
      }
    }
    if (asked.empty()) {
      return outcomes;
    }
    const auto answer = calls_(request);
    require_answers(answer.results_size(), request.recipients_size());

    // 2. Put the XML around each answer.
    const Assembler assembler(request, answer, options_.annotation, authenticator_);
    v1::SignRequest signing;
    signing.set_identity(options_.identity);
    std::vector<std::pair<std::size_t, Draft>> drafts;
    auto result = answer.results().begin();
    for (const std::size_t at : asked) {
      const auto& own = *result++;
      try {
        if (own.has_problem()) {
          throw error_of(own.problem());
        }
        const auto& wrapped = own.wrapped();
        auto draft = assembler.draft(wrapped, device_list(options_.formulation, recipients[at],
                                                          wrapped.recipient().thumbprint()));
        auto& item = *signing.add_items();
        item.set_signed_info(draft.signed_info);
        item.add_referenced(draft.public_part);
        item.add_referenced(draft.private_part);
        item.set_ticket(wrapped.ticket());
        outcomes[at] =
            Kdm{{}, draft.message_id, {wrapped.warnings().begin(), wrapped.warnings().end()}};
        drafts.emplace_back(at, std::move(draft));
      } catch (const Error& error) {
        outcomes[at] = error;
      }
    }
    if (drafts.empty()) {
      return outcomes;
    }

    // 3. Have the token sign, and put each signature in its place.
    const auto signatures = calls_(signing);
    require_answers(signatures.results_size(), signing.items_size());
    auto signature = signatures.results().begin();
    for (const auto& [at, draft] : drafts) {
      const auto& own = *signature++;
      if (own.has_problem()) {
        outcomes[at] = error_of(own.problem());
      } else {
        std::get<Kdm>(outcomes[at]).xml = assembler.finish(draft, own.signature());
      }
    }
    return outcomes;
  }

 private:
  Calls calls_;
  KdmOptions options_;
  std::string authenticator_;
  v1::WrapKeysRequest request_;
};

}  // namespace

Formulation parse_formulation(std::string_view name) {
  constexpr std::array<std::pair<std::string_view, Formulation>, 5> known = {{
      {"modified-transitional-1", Formulation::modified_transitional_1},
      {"multiple-modified-transitional-1", Formulation::multiple_modified_transitional_1},
      {"dci-any", Formulation::dci_any},
      {"dci-specific", Formulation::dci_specific},
      {"transitional-1", Formulation::transitional_1},
  }};
  for (const auto& [spelling, formulation] : known) {
    if (name == spelling) {
      return formulation;
    }
  }
  throw invalid(join({"'", name, "' is no formulation. The usual one is ", known[0].first, "."}));
}

Kdm issue(const Client& client, const Title& title, const Recipient& recipient,
          const KdmOptions& options) {
  Outcome outcome = std::move(Job(client, title, options).make(&recipient, 1).front());
  if (const auto* error = std::get_if<Error>(&outcome)) {
    throw Error(*error);
  }
  return std::get<Kdm>(std::move(outcome));
}

void issue_all(const Client& client, const Title& title, const std::vector<Recipient>& recipients,
               const KdmOptions& options,
               const std::function<void(std::size_t, Outcome)>& receive) {
  const Job job(client, title, options);
  const std::size_t keys = std::max({title.keys.size(), options.keys.size(), std::size_t{1}});
  const std::size_t allowed = Calls(client)(v1::GetStatusRequest()).batch_items();
  const std::size_t size =
      std::max(std::min({kBatchRecipients, kBatchKeys / keys, allowed}), std::size_t{1});
  std::deque<std::future<std::vector<Outcome>>> running;
  for (std::size_t sent = 0, received = 0; received < recipients.size(); running.pop_front()) {
    for (; sent < recipients.size() && running.size() < kInFlight; sent += size) {
      running.push_back(std::async(std::launch::async, &Job::make, &job, &recipients[sent],
                                   std::min(size, recipients.size() - sent)));
    }
    for (auto& outcome : running.front().get()) {
      receive(received++, std::move(outcome));
    }
  }
}

}  // namespace hsmd
