/* scrape.h: the HTTP address that the key `metrics` names. */
#pragma once

#include "config/settings.h"

/* Serves metrics on this address, and stops serving on any other. An address without text only
 * stops. May wait. */
int scrape_listen(const struct address *address, bool is_before_network, struct error *error);
