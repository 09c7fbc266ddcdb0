lm_add_layer(pdata USES lm_io)
