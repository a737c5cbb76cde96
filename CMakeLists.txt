cmake_minimum_required(VERSION 3.16)
project(castnet_ros)

set(DEPENDENCIES geometry_msgs nav_msgs std_msgs)
include(stand_ins/messages.cmake)

# The generated messages are a Python package of the same name, which ament_python_install_package
# would clash with. The modules go into that package.
find_package(ament_cmake_python REQUIRED)
ament_get_python_install_dir(python_dir)
get_filename_component(modules castnet_ros REALPATH)
install(DIRECTORY ${modules}/ DESTINATION ${python_dir}/castnet_ros PATTERN __pycache__ EXCLUDE)
install(PROGRAMS scripts/castnet scripts/predictor_node DESTINATION lib/castnet_ros)
install(PROGRAMS scripts/castnet DESTINATION bin)
install(DIRECTORY config launch models DESTINATION share/castnet_ros PATTERN __pycache__ EXCLUDE)
install(DIRECTORY stand_ins DESTINATION share/castnet_ros FILES_MATCHING PATTERN *.msg)

ament_package()
