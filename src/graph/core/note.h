/* note.h: JSON in state-dir or the cluster's etcd, by name. Both may wait. */
#pragma once

#include "base/json.h"

struct note_name {
    char text[32];
};

/* As in "liens+0123456789abcdef". No node's name has a '+'. */
struct note_name note_name_of(const char *kind, uint64_t key);

/* NULL if it is absent. One that cannot be read gives the cause, as a string. */
json_t *note_read(const char *name);

/* Takes over the note, and is durable on return. NULL deletes it. */
int note_write(const char *name, json_t *note, struct error *error);
