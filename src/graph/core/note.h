/* note.h: notes, which are named JSON objects in state-dir or in the cluster's etcd. */
#pragma once

#include "base/json.h"

struct note_name {
    char text[32];
};

/* Returns a name such as "liens+0123456789abcdef". No node's name contains a '+'. */
struct note_name note_name_of(const char *kind, uint64_t key);

/* Returns NULL if the note is absent, and a string with the cause if it is unreadable. May wait. */
json_t *note_read(const char *name);

/* Takes over the note; NULL deletes it. The change is durable on return. May wait. */
int note_write(const char *name, json_t *note, struct error *error);
