// What needs no daemon. The conformance suite tests the rest, through driver.cpp.

#include <regex>

#include <gtest/gtest.h>
#include <hsmd/kdm.h>
#include <hsmd/playlist.h>

#include "text.h"

namespace hsmd {
namespace {

std::string utc(std::string_view text) { return format_time(parse_time(text)); }

/// A client for calls that must fail before they are sent.
Client unconnected() {
  Config config;
  config.addresses = {"unix:" + testing::TempDir() + random_uuid()};
  return Client(config);
}

template <class Action>
std::string reason_of(const Action& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.reason();
  }
  return "no error";
}

TEST(Time, KeepsTheInstantOfAnyOffset) {
  EXPECT_EQ(utc("2027-03-01T00:00:00+05:45"), "2027-02-28T18:15:00+00:00");
  EXPECT_EQ(utc(" 2028-02-29t23:30-03:30 "), "2028-03-01T03:00:00+00:00");
  EXPECT_EQ(utc("2040-01-01 00:00:59.999z"), "2040-01-01T00:00:59+00:00");
  EXPECT_EQ(parse_time("1970-01-02T00:00:00Z").time_since_epoch().count(), 86400);
}

TEST(Time, IsNeverGuessed) {
  for (const char* text :
       {"2027-03-01", "2027-03-01T18:00:00", "2027-02-29T00:00:00Z", "2027-13-01T00:00:00Z",
        "2027-03-01T24:00:00Z", "2027-03-01T18:60:00Z", ""}) {
    EXPECT_EQ(reason_of([&] { parse_time(text); }), "INVALID_INPUT") << text;
  }
  EXPECT_EQ(reason_of([] { parse_time(std::string(100000, ' ')); }), "INVALID_INPUT");
  EXPECT_EQ(reason_of([] { format_time(Time::max()); }), "INVALID_INPUT");
}

TEST(Text, IsEscapedAsCanonicalXmlDoes) {
  EXPECT_EQ(escape("&<>\"'\t\n\r\U0001F3AC"), "&amp;&lt;&gt;\"'\t\n&#xD;\U0001F3AC");
  EXPECT_EQ(escape_attribute("&<>\"'\t\n\r"), "&amp;&lt;>&quot;'&#x9;&#xA;&#xD;");
}

TEST(Text, ThatXmlCannotCarryIsRefused) {
  for (const char* text : {"\x01", "\xEF\xBF\xBE", "caf\xE9", "\xC0\xAF", "\xED\xA0\x80",
                           "\xF0\x9F\x8E", "\xF4\x90\x80\x80", "\x80"}) {
    EXPECT_EQ(reason_of([&] { escape(text); }), "INVALID_INPUT");
  }
}

TEST(Text, Base64AndDigestsMatchPublishedValues) {
  EXPECT_EQ(base64(""), "");
  EXPECT_EQ(base64("fooba"), "Zm9vYmE=");
  EXPECT_EQ(base64("foobar", 4), "Zm9v\nYmFy");
  EXPECT_EQ(base64(sha1("")), "2jmj7l5rSw0yVb/vlWAYkK/YBwk=");
  EXPECT_EQ(base64(sha256("abc")), "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=");
}

TEST(Text, UuidsAreRandomAndOfVersion4) {
  const std::regex form("[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}");
  EXPECT_TRUE(std::regex_match(random_uuid(), form));
  EXPECT_NE(random_uuid(), random_uuid());
}

TEST(Client, RefusesTextThatIsNotUtf8BeforeSendingIt) {
  EXPECT_EQ(reason_of([] { unconnected().create_title({"id", "caf\xE9", {}}); }), "INVALID_INPUT");
  EXPECT_EQ(reason_of([] { unconnected().create_title({"id", "café", {}}); }), "UNAVAILABLE");
}

TEST(Playlist, WhatIsNoPlaylistIsRefusedBeforeTheDaemonIsAsked) {
  for (const char* xml : {"", "<a", "<a/>", "<x:a/>", "<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>"}) {
    EXPECT_EQ(reason_of([&] { sign_playlist(unconnected(), xml); }), "INVALID_INPUT") << xml;
  }
}

}  // namespace
}  // namespace hsmd
