lm_add_layer(support USES lm_io)
