// What can be told of a Lua script from its text. Whatever cannot be followed counts against it.
#pragma once

#include <string_view>

namespace keyferry::migrate {

struct LuaReading {
  // Each of its calls is of a named command, on keys from KEYS.
  bool keeps_to_its_keys = false;
  // It computes numbers, which releases print differently, or relies on chance or on an order.
  bool may_differ = true;
};

LuaReading ReadLua(std::string_view script);

}  // namespace keyferry::migrate
