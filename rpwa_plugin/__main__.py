from rpwa_plugin.cli import main

main()
