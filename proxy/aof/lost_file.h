// What follows when a file, in the AOF or retired from it, is found missing or damaged. The
// catalog's lock must not be held.
#pragma once

#include <string>
#include <vector>

#include "proxy/aof/catalog.h"

namespace keyferry::aof {

// Tells StoreOptions::on_loss. After an error, which is kRetry, the loss must not be recorded.
Status AnnounceLoss(const Catalog& catalog, const std::string& path);

// Takes the outcome of reading the AOF's file `name`. Damage ends `epoch`, so that the link takes a
// full sync, and becomes kGone. Anything else is passed on.
Status EndIfDamaged(Catalog& catalog, Epoch epoch, const std::string& name, const Status& outcome);

// The files in the retired folder. One that is lost or damaged is announced, and then forgotten.
Result<std::vector<RetiredFile>> IntactRetiredFiles(Catalog& catalog);
// As Store::Discard.
Status DiscardRetired(Catalog& catalog, const RetiredFile& file);

}  // namespace keyferry::aof
