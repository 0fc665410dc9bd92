/*
 * command.h: making the commands in a message work when they are pasted.
 *
 * Messages advise "violactl VERB...", either between single quotes or up to a semicolon or the end.
 * Such a command finds the right daemon only if it also names the config.
 */
#pragma once

#include "base/error.h"

/* The absolute path as one word for a shell. It gets backslashes and not quotes, since the command
 * may itself stand between quotes. The caller frees it. */
char *command_escape_path(const char *path);

/* Call it once, before other threads start, if the config is not the default one. */
void commands_name_config(const char *path);

/* Adds "-c CONFIG" to each command in the text that lacks it. */
void commands_complete(struct error *text);
