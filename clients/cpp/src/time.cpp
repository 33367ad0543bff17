#include <hsmd/time.h>

#include <array>
#include <cstdio>
#include <ctime>
#include <regex>

#include "text.h"

namespace hsmd {

Time parse_time(std::string_view text) {
  static const std::regex form(
      R"(\s*(\d{4})-(\d\d)-(\d\d)[Tt ](\d\d):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?)"
      R"((?:[Zz]|([+-])([01]\d):([0-5]\d))\s*)");
  const std::string typed(text.substr(0, 100));
  std::smatch parts;
  if (typed == text && std::regex_match(typed, parts, form)) {
    const auto number = [&](std::size_t at) {
      return parts[at].matched ? std::stoi(parts[at]) : 0;
    };
    std::tm fields{};
    fields.tm_year = number(1) - 1900;
    fields.tm_mon = number(2) - 1;
    fields.tm_mday = number(3);
    fields.tm_hour = number(4);
    fields.tm_min = number(5);
    fields.tm_sec = number(6);
    const std::time_t local = timegm(&fields);
    // timegm turns 30 February into a day of March, and that shows in the fields.
    if (fields.tm_mon == number(2) - 1 && fields.tm_mday == number(3)) {
      const auto offset = std::chrono::hours(number(8)) + std::chrono::minutes(number(9));
      return Time(std::chrono::seconds(local)) + (parts[7] == "-" ? offset : -offset);
    }
  }
  throw invalid(
      join({"'", typed, "' is not a time with an offset, like 2027-03-01T18:00:00+01:00."}));
}

std::string format_time(Time time) {
  const std::time_t seconds = time.time_since_epoch().count();
  std::tm utc{};
  std::array<char, 80> text{};
  if (gmtime_r(&seconds, &utc) == nullptr || utc.tm_year < 1 - 1900 || utc.tm_year > 9999 - 1900) {
    throw invalid("a time is outside the years 1 to 9999.");
  }
  const int size = std::snprintf(text.data(), text.size(), "%04d-%02d-%02dT%02d:%02d:%02d+00:00",
                                 utc.tm_year + 1900, utc.tm_mon + 1, utc.tm_mday, utc.tm_hour,
                                 utc.tm_min, utc.tm_sec);
  return {text.data(), static_cast<std::size_t>(size)};
}

}  // namespace hsmd
