/* verbs.h: the pool's commands, for the layer's descriptor. */
#pragma once

#include <viola/layer.h>

extern const struct viola_verb pool_verbs[];
extern const struct viola_catalog pool_catalog;
