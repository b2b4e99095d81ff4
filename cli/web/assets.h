// The files of page/, built into the program.
#pragma once

#include <string_view>

namespace keyferry::web {

extern const std::string_view kPageHtml;
extern const std::string_view kPageCss;
extern const std::string_view kPageJs;

}  // namespace keyferry::web
