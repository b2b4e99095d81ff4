#include "config/values.h"

#include <doctest/doctest.h>

#include "config/text_file.h"

namespace keyferry::config {
namespace {

using namespace std::literals;

TEST_CASE("sizes follow redis.conf") {
  CHECK(*ParseSize("4096") == 4096);
  CHECK(*ParseSize("1k") == 1000);
  CHECK(*ParseSize("1KB") == 1024);
  CHECK(*ParseSize(" 64 MiB ") == 67108864);
  CHECK(*ParseSize("1.5gb") == 1610612736);
  CHECK(*ParseSize("10Ti") == 10995116277760);
  for (const char* text :
       {"", "mb", "-1", "1,5gb", "1.024", "1.2.3mb", "1 000", "1e3", "99999999tb"}) {
    CHECK_MESSAGE(!ParseSize(text).ok(), std::string(text));
  }
}

TEST_CASE("times take units, and a bare number has the flag's own") {
  CHECK(*ParseDuration("30") == 30s);
  CHECK(*ParseDuration("30", 1ms) == 30ms);
  CHECK(*ParseDuration("0.25") == 250ms);
  CHECK(*ParseDuration("250MS") == 250ms);
  CHECK(*ParseDuration("2 minutes") == 2min);
  CHECK(*ParseDuration("1h30m") == 90min);
  for (const char* text : {"", "s", "-1", "1,5s", "1m30", "1:30", "5 weeks", "400d", "inf"}) {
    CHECK_MESSAGE(!ParseDuration(text).ok(), std::string(text));
  }
}

TEST_CASE("a number is whole and within its range") {
  CHECK(*ParseNumber("16383", 0, 16383) == 16383);
  for (const char* text : {"16384", "-1", "1.0", "1x", "", "18446744073709551616"}) {
    CHECK_MESSAGE(!ParseNumber(text, 0, 16383).ok(), std::string(text));
  }
}

TEST_CASE("text is decoded whatever its mark and line ends") {
  for (const std::string_view saved :
       {"a\xc3\xa9\nb"sv,
        "\xef\xbb\xbf"
        "a\xc3\xa9\r\nb"sv,
        "a\xc3\xa9\rb"sv, "\xff\xfe\x61\0\xe9\0\r\0\n\0\x62\0"sv,
        "\xfe\xff\0\x61\0\xe9\0\n\0\x62"sv, "\x61\0\xe9\0\n\0\x62\0"sv,
        "\xff\xfe\0\0\x61\0\0\0\xe9\0\0\0\n\0\0\0\x62\0\0\0"sv}) {
    CHECK(*DecodeText(saved) == "a\xc3\xa9\nb");
  }
  CHECK_FALSE(DecodeText("\xff\xfe\x61\0\x62"sv).ok());
  CHECK_FALSE(DecodeText("REDIS0010\0\0"sv).ok());
}

}  // namespace
}  // namespace keyferry::config
