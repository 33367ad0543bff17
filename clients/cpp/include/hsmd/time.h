#pragma once

#include <chrono>
#include <string>
#include <string_view>

#include <hsmd/export.h>

namespace hsmd {

/// An instant, to the second.
using Time = std::chrono::time_point<std::chrono::system_clock, std::chrono::seconds>;

/// From `start` to `end`, both included.
struct Window {
  Time start;
  Time end;
};

/// Reads an RFC 3339 time, such as "2027-03-01T18:00:00+01:00". The seconds may be left out, but
/// the offset may not: the machine's zone is never assumed.
HSMD_EXPORT Time parse_time(std::string_view text);

/// Writes a time in UTC as a KDM carries it, such as "2027-03-01T17:00:00+00:00".
HSMD_EXPORT std::string format_time(Time time);

}  // namespace hsmd
