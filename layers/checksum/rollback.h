/* rollback.h: fingerprints that a rollback beneath the node has made wrong. */
#pragma once

#include <viola/layer.h>

/* For `open`: drops them, if there has been one. May wait. */
int rollback_follow(struct viola_node *node);
