/* scrape.h: the HTTP address that `metrics` names. Both may wait. */
#pragma once

#include "config/settings.h"

/* Listens there too. Nothing happens if it does already, or if there is no address. */
int scrape_open(const struct address *address, bool is_before_network, struct error *error);

/* Stops listening anywhere else. It takes NULL too. */
void scrape_prune(const struct address *address);
