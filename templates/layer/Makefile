CFLAGS ?= -O2 -g -Wall -Wextra -Wno-unused-parameter -Wno-missing-field-initializers
# Libraries to link, as in: make LDLIBS=-lz
LDLIBS ?=
LAYER_DIR ?= $(shell pkg-config --variable=layerdir viola)

@NAME@.so: @NAME@.c
	$(CC) $(CPPFLAGS) $(CFLAGS) $(shell pkg-config --cflags viola) -shared -fPIC $(LDFLAGS) \
		-o $@ $< $(LDLIBS)

test: @NAME@.so
	viola-sim test.conf

# This replaces the file. Writing into it would crash a daemon that has it loaded.
install: @NAME@.so
	install -D -m 644 -t $(DESTDIR)$(LAYER_DIR) $<

clean:
	rm -f @NAME@.so

.PHONY: test install clean
