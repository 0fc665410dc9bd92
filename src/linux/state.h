/* state.h: the real host's shared files, notes and signatures; see struct host. */
#pragma once

#include "linux/linux.h"

void linux_set_folders(const char *run_dir, const char *state_dir);
int shared_map(struct shared_file *shared, struct error *error);
void shared_unmap(struct shared_file *shared, bool removes);
char *note_load(const char *name);
int note_save(const char *name, const char *text, struct error *error);
int notes_remove_all(struct error *error);

/* keyring.c */
void keyring_keep(const char *name, const void *bytes, size_t length);
size_t keyring_recall(const char *name, void *bytes, size_t room);
